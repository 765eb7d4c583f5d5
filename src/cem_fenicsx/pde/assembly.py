"""Vectors and matrices of forms, as arrays of this rank's dofs. A matrix is assembled again only if it has changed."""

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
