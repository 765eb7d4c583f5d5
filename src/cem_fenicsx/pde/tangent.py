"""A factorised bilinear form with homogeneous boundary conditions."""

from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc

from cem_fenicsx.errors import SolverError
from cem_fenicsx.parallel import Array, solve_columns
from cem_fenicsx.petsc import factorise_with_best


class Tangent:
    """Solves with the matrix of a form, by LU unless PETSc options after `prefix` say otherwise."""

    def __init__(self, form: ufl.Form, bcs: Sequence[fem.DirichletBC], prefix: str) -> None:
        self._form, self._bcs = fem.form(form), list(bcs)
        self._matrix = fem_petsc.create_matrix(self._form)
        self._ksp = PETSc.KSP().create(self._matrix.comm)
        self._ksp.setOperators(self._matrix)
        factorise_with_best(self._ksp, symmetric=False)
        self._ksp.setOptionsPrefix(prefix)
        self._ksp.setFromOptions()
        held = [dofs[:owned] for dofs, owned in (bc.dof_indices() for bc in bcs)]
        self.held = np.concatenate([np.empty(0, dtype=np.int32), *held])

    def assemble(self) -> None:
        """Take the present values of the form's coefficients."""
        self._matrix.zeroEntries()
        fem_petsc.assemble_matrix(self._matrix, self._form, bcs=self._bcs)
        self._matrix.assemble()

    def solve(self, loads: Array) -> Array:
        """The solutions for (this rank's dofs, n) loads, which are zero where a condition holds the state."""
        loads = np.array(loads, order="F")
        loads[self.held] = 0.0
        solutions = solve_columns(self._ksp, loads)
        if self._ksp.getConvergedReason() < 0:
            raise SolverError("The linearised PDE cannot be solved. Check its boundary conditions and its parameter.")
        return solutions
