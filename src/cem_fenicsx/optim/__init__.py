"""Nonsmooth nonlinear least squares on PETSc vectors."""
