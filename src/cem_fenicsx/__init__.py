"""Electrical impedance tomography as PDE-constrained optimisation on FEniCSx."""

from cem_fenicsx import _stack

_stack.load_mpi()
