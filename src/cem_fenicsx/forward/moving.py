"""A forward model whose electrodes can be moved, and the derivative of its data by motions of the mesh's nodes."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import cast
from weakref import ref

import numpy as np
import ufl
from dolfinx.mesh import Mesh, create_geometry
from numpy.typing import NDArray

from cem_fenicsx.arrays import Array, MeshArrays
from cem_fenicsx.forward.electrode_motions import Motions, electrode_motions
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.forward.solution import Solution
from cem_fenicsx.geometry.arrays import gather_mesh
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.kernels import bind
from cem_fenicsx.runtime.parallel import on_root

_BATCH = 512

# No cell shrinks to less than this share of its size.
_SMALLEST_CELL = 0.05


@dataclass(frozen=True, eq=False)
class _Support:
    """The `cells` that a velocity moves, their `dofs`, and the electrodes' `facets` that it moves."""

    cells: NDArray[np.int32]
    dofs: NDArray[np.int32]
    facets: NDArray[np.intp]


class ShapeDerivative:
    """The derivatives of a model's data as its nodes move along each of K velocities. Collective.

    The conductivity and the form's functions move with the nodes, and the contact impedances stay. Each velocity
    costs one pass over the cells that it moves, and no solve.

    On the general path this is UFL's derivative of the form by the coordinates. On the fast path the form sees the mesh
    only through each cell's metric, so its derivative has the same reference tensors, times the metrics' rates.

    Args:
        model: The model whose mesh moves.
        velocities: Each (nodes, d), at the rows of this rank's `mesh.geometry.x`. They may leave the wall.
    """

    def __init__(self, model: ForwardModel, velocities: Iterable[Array]) -> None:
        self._model, self._cells, self._contacts = model, model._discretisation.cells, model._discretisation.contacts
        self._corners = self._cells.nodes
        self._motions: list[tuple[NDArray[np.intp], Array, _Support]] = []
        for values in velocities:
            nodes = np.flatnonzero(values.any(axis=1))
            # An electrode's other motions mostly move no node that its first does not.
            shared = self._motions and np.isin(nodes, self._motions[-1][0]).all()
            self._motions.append((nodes, values[nodes], self._motions[-1][2] if shared else self._support(nodes)))

    def _support(self, nodes: NDArray[np.intp]) -> _Support:
        moving = np.zeros(len(self._model.body.mesh.geometry.x), dtype=bool)
        moving[nodes] = True
        cells = np.unique(np.flatnonzero(moving.take(self._corners)) // self._corners.shape[1]).astype(np.int32)
        dofs = np.flatnonzero(np.bincount(self._cells.dofs[cells].ravel())).astype(np.int32)
        return _Support(cells, dofs, np.flatnonzero(moving[self._corners[self._contacts.cells]].any(axis=1)))

    def transfer(self, solution: Solution) -> Array:
        """The (K, L, L) derivatives of a solution's transfer matrix, the same on every rank."""
        model, contacts, count = self._model, self._contacts, len(solution.transfer)
        velocity, conductivity = np.zeros_like(model.body.mesh.geometry.x), model._map.apply(solution.conductivity)
        path = self._general if model.body.tall or self._cells.metrics is None else self._fast
        of_cells, contact_rates = path(solution.fields, conductivity, velocity), contacts.rates()
        shares = np.empty((len(self._motions), count, count), solution.fields.dtype)
        for share, (nodes, values, support) in zip(shares, self._motions, strict=True):
            velocity[nodes, : values.shape[1]] = values
            share[:] = of_cells(support)
            if not model.body.tall:
                # The contacts add the rate of Σ_k ∫_{e_k} (u − U_k)(v − V_k) ds / ζ_k.
                electrodes = contacts.electrodes[support.facets]
                drops = solution.fields[contacts.dofs[support.facets]] - np.eye(count)[electrodes, None]
                rates = contact_rates(support.facets, velocity) / solution.contact_impedance[electrodes, None, None]
                share += _contracted(rates, drops)
            velocity[nodes] = 0.0
        return model._sign * solution.voltages.T @ model.comm.allreduce(shares) @ solution.voltages

    def _fast(self, fields: np.ndarray, conductivity: np.ndarray, velocity: Array) -> Callable[[_Support], np.ndarray]:
        """A function that gives the (L, L) rate of the conduction term, for whatever `velocity` then holds."""
        cells, place = self._cells, np.empty(len(fields), dtype=np.int32)
        assert cells.metrics is not None
        add_fluxes = bind(
            cells.kernels(fields.dtype, fields.shape[1], conductivity.dtype), "moved_fluxes", cells.nodes,
            cells.mesh.geometry.x, velocity, cells.vertices, conductivity, cells.dofs, cells.metrics,
            cells.reference.conduction, fields, place,
        )  # fmt: skip

        def rate(support: _Support) -> np.ndarray:
            fluxes = np.zeros((len(support.dofs), fields.shape[1]), fields.dtype)
            add_fluxes(len(support.cells), support.cells, len(support.dofs), support.dofs, fluxes)
            return fields.take(support.dofs, axis=0).T @ fluxes

        return rate

    def _general(
        self, fields: np.ndarray, conductivity: np.ndarray, velocity: Array
    ) -> Callable[[_Support], np.ndarray]:
        """The same as `_fast`, for any form and for the plane problems of a tall body."""
        cells, waves = self._cells, self._model._discretisation.waves
        plane = cells.term.shape_derivatives(conductivity.dtype)
        axial = waves and waves.axial.term.shape_derivatives(conductivity.dtype)
        dofs = (waves or cells).dofs.reshape(len(cells.dofs), len(waves.squares) if waves else 1, cells.dofs.shape[1])

        def rate(support: _Support) -> np.ndarray:
            total = np.zeros((fields.shape[1],) * 2, fields.dtype)
            for start in range(0, len(support.cells), _BATCH):
                batch = support.cells[start : start + _BATCH]
                moves = velocity.take(cells.nodes[batch], axis=0)
                inputs = cells.corners(batch), batch, conductivity[cells.vertices[batch]], moves
                tensors = plane(*inputs)[:, None]
                if waves and axial:
                    tensors = tensors + waves.squares[:, None, None] * axial(*inputs)[:, None]
                total += _contracted(tensors, fields.take(dofs[batch], 0))
            return total

        return rate

    def data(self, solution: Solution) -> Array:
        """The (K, P, M) derivatives of a solution's data, the same on every rank."""
        protocol = self._model.protocol
        responses = protocol.patterns @ self.transfer(solution)
        return np.moveaxis(protocol.measurements @ np.moveaxis(responses, 0, -1), -1, 0)


def _contracted(tensors: np.ndarray, potentials: np.ndarray) -> np.ndarray:
    """The (L, L) sum of Xᵀ T X over (count, n, n) matrices T and their (count, n, L) potentials X."""
    width = potentials.shape[-1]
    return potentials.reshape(-1, width).T @ (tensors @ potentials).reshape(-1, width)


class MovingModel(ForwardModel):
    """A copy of `model` with the same cells and dofs, but with coordinates of its own. Collective.

    The conductivity and the form's functions move with the nodes, so their dofs are those of `model`, which is left
    as it is.

    Attributes:
        motions: The ways in which the electrodes can move, with velocities at this rank's nodes.
        amounts: (K,) how far in m the mesh has moved along each of them.
    """

    def __init__(self, model: ForwardModel) -> None:
        mesh = _with_own_coordinates(model.body.mesh)
        body, prefix = replace(model.body, mesh=mesh), model._options_prefix
        super().__init__(
            body,
            model.protocol,
            model.contact_impedance,
            degree=model.degree,
            options_prefix=prefix,
            form=model.weak_form,
        )
        self._rest = mesh.geometry.x[:, : mesh.topology.dim].copy()
        self._areas, self._volumes = model.electrode_areas, self._signed_volumes(self._rest)
        self.motions = _own_motions(self.body)
        rows = self.motions.velocities
        self.amounts = self._asked = np.zeros(rows.shape[0])
        self._slopes = np.ones(rows.shape[0])
        self._differentiated: tuple[ref[Solution], Array] | None = None
        # At rest the copy has the first model's solution, from which its first iteration starts too.
        self._last = model._last if model._discretisation.revision == self._discretisation.revision else None
        if self._last is not None:
            self._system(self._last.fields.dtype).start_from(self._last.fields)
        self._derivative = ShapeDerivative(self, (row.toarray().reshape(self._rest.shape) for row in rows))

    @property
    def electrode_areas(self) -> Array:
        """The (L,) areas in m² of the electrodes before they moved."""
        return self._areas

    @property
    def shifts(self) -> Array:
        """The (L, d) vectors in m by which the electrodes have shifted."""
        motions, shifts = self.motions, np.zeros((self.body.electrode_count, self._rest.shape[1]))
        np.add.at(shifts, motions.electrodes, (self.amounts * ~motions.grows)[:, None] * motions.axes)
        return shifts

    def move(self, asked: Array) -> None:
        """Move the mesh from its first place by these (K,) amounts in m, as far as it has room.

        Each amount levels off smoothly at its limit. If a cell would still collapse, they all shrink.
        """
        if np.array_equal(asked, self._asked):
            return
        levelling = (1 + (asked / np.where(asked > 0, self.motions.upper, self.motions.lower)) ** 8) ** -0.125
        amounts, slopes = asked * levelling, levelling**9
        while True:
            points = self._rest + (amounts @ self.motions.velocities).reshape(self._rest.shape)
            if not any(self.comm.allgather((self._signed_volumes(points) / self._volumes < _SMALLEST_CELL).any())):
                break
            amounts, slopes = 0.95 * amounts, 0.95 * slopes
        self._asked, self.amounts, self._slopes = asked.copy(), amounts, slopes
        self.body.mesh.geometry.x[:, : points.shape[1]] = points
        self._mesh_moved()

    def transfer_by_motion(self, solution: Solution) -> Array:
        """The (K, L, L) derivatives of a solution's transfer matrix by the amounts that were last asked of `move`."""
        if self._differentiated is None or self._differentiated[0]() is not solution:
            self._differentiated = ref(solution), self._derivative.transfer(solution)
        return self._slopes[:, None, None] * self._differentiated[1]

    def _signed_volumes(self, points: Array) -> Array:
        corners = points[self.body.mesh.geometry.dofmaps[0]]
        arms = corners[:, 1:] - corners[:, :1]
        if points.shape[1] == 2:
            return arms[:, 0, 0] * arms[:, 1, 1] - arms[:, 0, 1] * arms[:, 1, 0]
        return np.vecdot(np.cross(arms[:, 0], arms[:, 1]), arms[:, 2])


def _own_motions(body: Body) -> Motions:
    """The motions of a body's electrodes, which do not depend on the partition, at this rank's nodes."""
    mesh, dimension = body.mesh, body.mesh.topology.dim
    whole = gather_mesh(mesh, body.electrodes)
    motions = on_root(body.comm, lambda: electrode_motions(cast(MeshArrays, whole), growing=body.has_contacts))
    inputs = np.asarray(mesh.geometry.input_global_indices)
    nodes = np.searchsorted(np.unique(np.concatenate(body.comm.allgather(inputs))), inputs)
    columns = (dimension * nodes[:, None] + np.arange(dimension)).ravel()
    return replace(motions, velocities=motions.velocities[:, columns])


def _with_own_coordinates(mesh: Mesh) -> Mesh:
    """A mesh that shares the topology of another, and so its partition, its numbering and its tags."""
    old = mesh.geometry
    points = old.x[:, : old.dim].copy()
    geometry = create_geometry(old.index_map(), old.dofmaps[0], old.cmaps[0], points, old.input_global_indices)
    copy = type(mesh._cpp_object)(mesh.comm, mesh.topology._cpp_object, geometry._cpp_object)
    return Mesh(copy, ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element()))
