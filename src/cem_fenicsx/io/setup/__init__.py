"""Setup files: the body, electrodes, protocol, units and settings of an experiment.

Importing this package loads neither DOLFINx, PETSc nor SciPy.
"""

from cem_fenicsx.io.setup.setup import Setup, builtin_names, builtin_text, for_reference, read_setup

__all__ = ["Setup", "builtin_names", "builtin_text", "for_reference", "read_setup"]
