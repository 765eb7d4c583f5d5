"""The command line: argument parsing and progress display."""

from cem_fenicsx.cli.program import main

__all__ = ["main"]
