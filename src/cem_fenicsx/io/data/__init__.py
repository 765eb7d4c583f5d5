"""Measurement files. A file's content decides its format."""

from cem_fenicsx.io.data.files import read_data, write_data
from cem_fenicsx.io.data.recording import Recording

__all__ = ["Recording", "read_data", "write_data"]
