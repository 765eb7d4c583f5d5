"""Runs the command line as `python -m cem_fenicsx`."""

import sys

from cem_fenicsx.cli import main

sys.exit(main())
