"""Measurement files. A file's content decides its format."""

from cem_fenicsx.io.data.reading import read_data
from cem_fenicsx.io.data.recording import Recording
from cem_fenicsx.io.data.writing import write_data

__all__ = ["Recording", "read_data", "write_data"]
