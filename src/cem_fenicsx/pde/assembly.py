"""Vectors, matrices and factorisations of forms. A matrix is assembled again only if it has changed."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc as fem_petsc
from scipy import sparse

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import SolverError
from cem_fenicsx.runtime.petsc import factorise_with_best, has_package, solve_columns


def derivative(form: ufl.Form, function: fem.Function | None) -> ufl.Form | None:
    """The Gateaux derivative, or None if the form does not depend on the function."""
    if function is None or function not in form.coefficients():
        return None
    slope = ufl.algorithms.expand_derivatives(ufl.derivative(form, function))
    return None if slope.empty() else slope


class Dofs:
    """Moves vectors, or several as columns, between this rank's own dofs and its local ones, which include ghosts."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        self._map, self._block = space.dofmap.index_map, space.dofmap.index_map_bs
        self.comm: MPI.Intracomm = space.mesh.comm
        self.size: int = self._map.size_local * self._block
        self.total: int = self._map.size_global * self._block
        self.local: int = self.size + self._map.num_ghosts * self._block
        self._single = la.vector(self._map, self._block)

    def _vector(self, values: Array) -> tuple[la.Vector, Array]:
        columns = int(np.prod(values.shape[1:]))
        vector = self._single if columns == 1 else la.vector(self._map, self._block * columns)
        view = vector.array.reshape(self.local, *values.shape[1:])
        view[: len(values)] = values
        return vector, view

    def ghosted(self, own: Array) -> Array:
        """The local values for the own ones. Collective."""
        if self.comm.size == 1:
            return own
        vector, view = self._vector(own)
        vector.scatter_forward()
        return view.copy()

    def summed(self, shares: Array) -> Array:
        """The own entries of the sum of all ranks' local shares. Collective."""
        if self.comm.size == 1:
            return shares
        vector, view = self._vector(shares)
        vector.scatter_reverse(la.InsertMode.add)
        return view[: self.size].copy()


class Dependencies:
    """All that decides the values of some forms: their functions, their constants and the mesh's coordinates."""

    def __init__(self, forms: Sequence[ufl.Form]) -> None:
        self._meshes = [domain.ufl_cargo() for domain in {d: None for form in forms for d in form.ufl_domains()}]
        self._functions = list({f: None for form in forms for f in form.coefficients()})
        self._constants = list({c: None for form in forms for c in form.constants()})
        self._seen: list[Array] = []

    def changed(self, comm: MPI.Intracomm) -> bool:
        """Whether any of it differs from the last call. Collective."""
        constants = np.concatenate([[], *(np.ravel(c.value) for c in self._constants)])
        now = [constants, *(f.x.array for f in self._functions), *(mesh.geometry.x for mesh in self._meshes)]
        same = bool(self._seen) and all(map(np.array_equal, now, self._seen))
        if not same:
            self._seen = [values.copy() for values in now]
        return not comm.allreduce(same, op=MPI.LAND)


class LocalMatrix:
    """The share of this rank's cells in a bilinear form, with the rows and columns of its local dofs."""

    def __init__(self, form: ufl.Form, comm: MPI.Intracomm) -> None:
        self._form, self._dependencies, self._comm = fem.form(form), Dependencies([form]), comm
        # DOLFINx's own matrices take only square blocks.
        dofmaps = [argument.ufl_function_space().dofmap for argument in form.arguments()]
        nodes = [dofmap.index_map.size_local + dofmap.index_map.num_ghosts for dofmap in dofmaps]
        blocks = [dofmap.index_map_bs for dofmap in dofmaps]
        self._work = PETSc.Mat().createAIJ(np.multiply(nodes, blocks).tolist(), blocks, comm=MPI.COMM_SELF)
        numbers = zip((np.arange(count, dtype=PETSc.IntType) for count in nodes), blocks, strict=True)
        self._work.setLGMap(*(PETSc.LGMap().create(own, block, MPI.COMM_SELF) for own, block in numbers))
        self._matrix: Any = None

    def current(self) -> sparse.csr_array:
        """The matrix for the form's present values. It is the same object for as long as those last. Collective."""
        if self._dependencies.changed(self._comm):
            if self._matrix is not None:
                self._work.zeroEntries()
            fem_petsc.assemble_matrix(self._work, self._form).assemble()
            self._matrix = sparse.csr_array(self._work.getValuesCSR()[::-1], shape=self._work.size)
        return self._matrix


# PETSc's own LU solves several times as quickly as MUMPS, but factorises large meshes more slowly. By dimension.
_MOST_PLAIN_DOFS = {1: np.inf, 2: 100_000, 3: 5_000}
# Neither it nor CHOLMOD pivots, so they must leave no more than this share of a random load.
_RESIDUAL = 1e-9


class Factorisation:
    """Solves with a matrix and with its transpose, by LU unless PETSc options after `prefix` say otherwise.

    One rank first tries quicker factorisations than that of MUMPS, and keeps the first that is accurate.

    Attributes:
        kept: Whether someone still needs it, so that other values may not overwrite it.
    """

    def __init__(self, form: fem.Form, bcs: Sequence[fem.DirichletBC], prefix: str) -> None:
        self._form, self._bcs, self._prefix, self.kept = form, list(bcs), prefix, False
        self._held = np.concatenate([np.empty(0, np.int32), *(d[:own] for d, own in (bc.dof_indices() for bc in bcs))])
        self._matrix = fem_petsc.create_matrix(form)
        self._solution, self._load = self._matrix.createVecs()
        self._quick: list[tuple[str, str]] = []
        if self._matrix.comm.size == 1 and not PETSc.Options(prefix).getAll():
            self._quick += [("cholesky", "cholmod")] * has_package("cholmod")
            self._quick += [("lu", "petsc")] * bool(self._matrix.size[0] <= _MOST_PLAIN_DOFS[form.mesh.topology.dim])
        self._choose()

    def _choose(self) -> None:
        self._ksp = PETSc.KSP().create(self._matrix.comm)
        self._ksp.setOperators(self._matrix)
        if self._quick:
            self._ksp.setType("preonly")
            self._ksp.pc.setType(self._quick[0][0])
            self._ksp.pc.setFactorSolverType(self._quick[0][1])
        else:
            factorise_with_best(self._ksp, symmetric=False)
        self._ksp.setOptionsPrefix(self._prefix)
        self._ksp.setFromOptions()

    @property
    def _symmetric(self) -> bool:
        return bool(self._quick) and self._quick[0][0] == "cholesky"

    def assemble(self) -> None:
        """Take the present values of the form's coefficients."""
        self._matrix.zeroEntries()
        fem_petsc.assemble_matrix(self._matrix, self._form, bcs=self._bcs)
        self._matrix.assemble()
        while self._quick and not self._is_accurate():
            del self._quick[0]
            self._choose()

    def _is_accurate(self) -> bool:
        if self._symmetric and not self._matrix.isTranspose(tol=1e-14 * self._matrix.norm(PETSc.NormType.INFINITY)):
            return False
        self._load.array[:] = np.random.default_rng(0).random(self._load.local_size)
        # CHOLMOD would print a warning for a matrix that is not definite.
        options = PETSc.Options(self._prefix)
        options["mat_cholmod_print"] = 0
        try:
            self._ksp.solve(self._load, self._solution)
        except PETSc.Error:
            return False
        finally:
            del options["mat_cholmod_print"]
        residual = self._matrix @ self._solution - self._load
        return self._ksp.getConvergedReason() > 0 and residual.norm() <= _RESIDUAL * self._load.norm()

    @property
    def bytes(self) -> float:
        """About the memory of the matrix and its factors, over all ranks. Collective."""
        return 12 * self._matrix.getInfo()["nz_used"] * self._matrix.size[0] ** 0.25 * 2

    def solve(self, loads: Array, *, transposed: bool = False) -> Array:
        """The solutions for (this rank's dofs, n) loads, which are zero where a condition holds the state."""
        loads, transposed = np.array(loads, order="F"), transposed and not self._symmetric
        loads[self._held] = 0.0
        if loads.shape[1] == 1:
            self._load.array[:] = loads[:, 0]
            (self._ksp.solveTranspose if transposed else self._ksp.solve)(self._load, self._solution)
            solutions = self._solution.array_r[:, None].copy()
        else:
            solutions = solve_columns(self._ksp, loads, transposed=transposed)
        if self._ksp.getConvergedReason() < 0:
            raise SolverError("The linearised PDE cannot be solved. Check its boundary conditions and its parameter.")
        return solutions


class Tangent:
    """The form ∂F/∂u. It is factorised again only if it has changed, so a linear PDE has one factor for all steps."""

    def __init__(self, form: ufl.Form, bcs: Sequence[fem.DirichletBC], prefix: str) -> None:
        self._arguments, self._dependencies = (fem.form(form), bcs, prefix), Dependencies([form])
        self._comm = form.arguments()[0].ufl_function_space().mesh.comm
        self._last = Factorisation(*self._arguments)

    def current(self) -> Factorisation:
        """The factorisation for the form's present values. Collective."""
        if self._dependencies.changed(self._comm):
            self._last = Factorisation(*self._arguments) if self._last.kept else self._last
            self._last.assemble()
        return self._last
