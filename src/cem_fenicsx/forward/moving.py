"""A private copy of a forward model, whose electrodes can be moved."""

from dataclasses import replace
from typing import cast
from weakref import ref

import numpy as np
import ufl
from dolfinx.mesh import Mesh, create_geometry

from cem_fenicsx.forward.electrode_motions import Motions, electrode_motions
from cem_fenicsx.forward.model import ForwardModel, Solution
from cem_fenicsx.forward.shape_derivative import ShapeDerivative
from cem_fenicsx.geometry.arrays import MeshArrays, gather_mesh
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.parallel import Array, on_root

# No cell shrinks to less than this share of its size.
_SMALLEST_CELL = 0.05


class MovingModel(ForwardModel):
    """A model with the cells and the dofs of `model`, but with coordinates of its own. Collective.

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

    def motion_derivative(self, solution: Solution) -> Array:
        """The (K, P, M) derivatives of the data by those amounts."""
        return np.array([self.protocol.measure(change) for change in self.transfer_by_motion(solution)])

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
