"""Electrical impedance tomography as PDE-constrained optimisation on FEniCSx."""

import lazy_loader

from cem_fenicsx.runtime import startup

__version__ = "0.2.0"

startup.load_mpi()

# Names load on first use, so that the command line starts without DOLFINx and VTK.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
