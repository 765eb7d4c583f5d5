"""What is observed of a PDE's state: values at points, or UFL functionals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, geometry
from numpy.typing import ArrayLike
from scipy import sparse

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.geometry.arguments import numbers
from cem_fenicsx.pde.assembly import Dependencies, derivative
from cem_fenicsx.runtime.parallel import global_sum

# This rank's (observations, local dofs) share of a derivative, dense or sparse, or None for zeros.
type Slope = Any


class _Slopes:
    """The derivatives of scalar forms by one function, which are assembled again only if they have changed."""

    def __init__(self, forms: Sequence[ufl.Form], function: fem.Function) -> None:
        slopes = [derivative(form, function) for form in forms]
        self._forms, self._function = [fem.form(slope) for slope in slopes], function
        self._dependencies = Dependencies([slope for slope in slopes if slope is not None])
        self._rows: Slope = None

    def current(self) -> Slope:
        if any(self._forms) and self._dependencies.changed(self._function.function_space.mesh.comm):
            self._rows = np.zeros((len(self._forms), len(self._function.x.array)))
            for row, form in zip(self._rows, self._forms, strict=True):
                if form is not None:
                    fem.assemble_vector(row, form)
        return self._rows


class ObservedForms:
    """Observations g_j(u, m), each a scalar form."""

    def __init__(self, forms: Sequence[ufl.Form], state: fem.Function, parameters: Sequence[fem.Function]) -> None:
        require(
            all(isinstance(form, ufl.Form) and not form.arguments() for form in forms),
            "An observation or objective must be a form without a test function, such as u * ufl.dx.",
        )
        self.count, self._comm = len(forms), state.function_space.mesh.comm
        self._values = [fem.form(form) for form in forms]
        self._by_state, *self._by_parameters = (_Slopes(forms, function) for function in (state, *parameters))

    def values(self) -> Array:
        """g at the present state, the same on every rank."""
        return global_sum(self._comm, [fem.assemble_scalar(form) for form in self._values])

    def by_state(self) -> Slope:
        """∂g/∂u. It is the same object for as long as it stays the same. Collective."""
        return self._by_state.current()

    def by_parameter(self, number: int) -> Slope:
        """∂g/∂m for one of the parameters. Collective."""
        return self._by_parameters[number].current()


class ObservedPoints:
    """The values of the state at (n, d) points, which every rank gives. A vector's components follow each other."""

    def __init__(self, points: ArrayLike, state: fem.Function) -> None:
        space, mesh = state.function_space, state.function_space.mesh
        block, dimension = space.dofmap.index_map_bs, mesh.geometry.dim
        require(
            space.value_size == block and not space.ufl_element().is_mixed,
            "Points observe a state in a Lagrange or DG space. For a part of a mixed state, give forms.",
        )
        given = numbers("observations", points, "forms, or points one a row", (-1, dimension), (-1, 3))
        points, self._state = np.pad(given, ((0, 0), (0, 3 - given.shape[1]))), state
        owned = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
        tree = geometry.bb_tree(mesh, mesh.topology.dim, padding=1e-12 * np.abs(points).max(), entities=owned)
        found = geometry.compute_colliding_cells(mesh, geometry.compute_collisions_points(tree, points), points)
        hits = np.diff(found.offsets) > 0
        holders = global_sum(mesh.comm, hits)
        require(holders.all(), f"The point {given[np.argmin(holders)].tolist()} lies outside the mesh.")
        rows, cells = np.flatnonzero(hits), found.array[found.offsets[:-1][hits]]
        columns = space.dofmap.list[cells]
        values = space.element.basix_element.tabulate(0, _pulled_back(space, points[rows, :dimension], cells))
        # A point on the border between ranks is shared equally.
        values = values.reshape(columns.shape) / holders[rows, None]
        places, shape = (np.repeat(rows, columns.shape[1]), columns.ravel()), (len(points), len(state.x.array) // block)
        self._matrix = sparse.kron(sparse.coo_array((values.ravel(), places), shape), sparse.eye_array(block), "csr")
        self.count = len(points) * block

    def values(self) -> Array:
        """u at the points, the same on every rank."""
        return global_sum(self._state.function_space.mesh.comm, self._matrix @ self._state.x.array)

    def by_state(self) -> Slope:
        """∂g/∂u."""
        return self._matrix

    def by_parameter(self, number: int) -> Slope:
        """∂g/∂m, which is zero."""
        return None


def _pulled_back(space: fem.FunctionSpace, points: Array, cells: np.ndarray) -> Array:
    """The coordinates of points in the reference cells of theirs."""
    mesh = space.mesh
    corners, shape = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], : points.shape[1]], mesh.geometry.cmaps[0]
    if corners.shape[1] == points.shape[1] + 1 == mesh.topology.dim + 1:
        return np.linalg.solve((corners[:, 1:] - corners[:, :1]).mT, (points - corners[:, 0])[..., None])[..., 0]
    local = [shape.pull_back(point[None].copy(), cell) for point, cell in zip(points, corners, strict=True)]
    return np.reshape(local, (len(points), mesh.topology.dim))
