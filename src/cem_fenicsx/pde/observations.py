"""What is observed of a PDE's state: values at points, or UFL functionals."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem, geometry, la
from numpy.typing import ArrayLike
from scipy import sparse

from cem_fenicsx.errors import require
from cem_fenicsx.geometry.arguments import numbers
from cem_fenicsx.parallel import Array, global_sum


def derivative(form: ufl.Form, function: fem.Function) -> ufl.Form | None:
    """The Gateaux derivative, or None if the form does not depend on the function."""
    if function not in form.coefficients():
        return None
    return ufl.algorithms.expand_derivatives(ufl.derivative(form, function))


def owned_rows(space: fem.FunctionSpace, shares: Array) -> Array:
    """Sum (local dofs, n) shares over the ranks, and keep this rank's rows."""
    dofmap = space.dofmap
    block = la.vector(dofmap.index_map, dofmap.index_map_bs * shares.shape[1])
    block.array[:] = shares.ravel()
    block.scatter_reverse(la.InsertMode.add)
    return block.array.reshape(shares.shape)[: dofmap.index_map.size_local * dofmap.index_map_bs].copy()


class Functionals:
    """Observations g_j(u, m), each a scalar form."""

    def __init__(self, forms: Sequence[ufl.Form], state: fem.Function, parameter: fem.Function) -> None:
        require(not any(form.arguments() for form in forms), "An observation must be a form without a test function.")
        self.count, self._state, self._parameter = len(forms), state, parameter
        self._values = [fem.form(form) for form in forms]
        self._slopes = [[fem.form(derivative(form, f)) for form in forms] for f in (state, parameter)]

    def values(self) -> Array:
        """g at the present state, the same on every rank."""
        return global_sum(self._state.function_space.mesh.comm, [fem.assemble_scalar(f) for f in self._values])

    def gradients(self) -> tuple[Array, Array]:
        """∂g/∂u and ∂g/∂m, as (this rank's dofs, observations)."""

        def assembled(function: fem.Function, forms: list[fem.Form | None]) -> Array:
            shares = [fem.assemble_vector(form).array if form else np.zeros_like(function.x.array) for form in forms]
            return owned_rows(function.function_space, np.column_stack(shares))

        return assembled(self._state, self._slopes[0]), assembled(self._parameter, self._slopes[1])


class Points:
    """The values of a scalar state at (n, d) points, which every rank gives."""

    def __init__(self, points: ArrayLike, state: fem.Function) -> None:
        space, mesh = state.function_space, state.function_space.mesh
        require(space.value_shape == (), "Points observe a scalar state. For a component, give a form.")
        dimension = mesh.geometry.dim
        given = numbers("observations", points, "forms, or points one a row", (-1, dimension), (-1, 3))
        points, self.count, self._state = np.pad(given, ((0, 0), (0, 3 - given.shape[1]))), len(given), state
        owned = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
        near = geometry.compute_collisions_points(geometry.bb_tree(mesh, mesh.topology.dim, entities=owned), points)
        cells = geometry.compute_colliding_cells(mesh, near, points)
        hits = np.diff(cells.offsets) > 0
        holders = global_sum(mesh.comm, hits)
        require(holders.all(), f"The point {given[np.argmin(holders)].tolist()} lies outside the mesh.")
        matrix = sparse.lil_array((len(points), len(state.x.array)))
        for row in np.flatnonzero(hits):
            cell = cells.links(row)[0]
            corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cell], :dimension]
            local = mesh.geometry.cmaps[0].pull_back(points[row : row + 1, :dimension].copy(), corners)
            # A point on the border between ranks is shared equally.
            matrix[row, space.dofmap.list[cell]] = space.element.basix_element.tabulate(0, local).ravel() / holders[row]
        self._matrix = matrix.tocsr()

    def values(self) -> Array:
        """u at the points, the same on every rank."""
        return global_sum(self._state.function_space.mesh.comm, self._matrix @ self._state.x.array)

    def gradients(self) -> tuple[Array, float]:
        """∂g/∂u as (this rank's dofs, observations), and ∂g/∂m."""
        return owned_rows(self._state.function_space, self._matrix.T.toarray()), 0.0
