"""The derivative of the data by motions of the mesh's nodes.

The model's form sees the mesh only through each cell's metric and each facet's size, and is linear in both
(see `cells`). So its derivative has the same reference tensors, times the rates at which those change.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cem_fenicsx.forward.model import ForwardModel, Solution
from cem_fenicsx.kernels import bind
from cem_fenicsx.parallel import Array, global_sum


@dataclass(frozen=True, eq=False)
class _Support:
    """The `cells` that a velocity moves, their `dofs`, and the electrodes' `facets` that it moves."""

    cells: NDArray[np.int32]
    dofs: NDArray[np.int32]
    facets: NDArray[np.intp]


class ShapeDerivative:
    """The derivatives of a model's real data as its nodes move along each of K velocities. Collective.

    The conductivity moves with the nodes, and the contact impedances stay. Each velocity costs one pass
    over the cells that it moves, and no solve.

    Args:
        model: The model whose mesh moves.
        velocities: Each (nodes, d), at the rows of this rank's `mesh.geometry.x`. They may leave the wall.
    """

    def __init__(self, model: ForwardModel, velocities: Iterable[Array]) -> None:
        self._model, self._cells, self._contacts = model, model._discretisation.cells, model._discretisation.contacts
        self._corners = model.body.mesh.geometry.dofmaps[0][: len(self._cells.dofs)]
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
        return _Support(cells, dofs, np.flatnonzero(moving[self._contacts.nodes].any(axis=1)))

    def transfer(self, solution: Solution) -> Array:
        """The (K, L, L) derivatives of a solution's transfer matrix, the same on every rank."""
        model, cells, fields = self._model, self._cells, solution.fields
        points, conductivity = model.body.mesh.geometry.x, model._map.apply(solution.conductivity)
        velocity, place = np.zeros_like(points), np.empty(len(fields), dtype=np.int32)
        add_fluxes = bind(
            cells.kernels(fields.dtype, fields.shape[1]), "moved_fluxes", self._corners, points, velocity,
            cells.vertices, conductivity, cells.dofs, cells.metrics, cells.reference.conduction, fields, place,
        )  # fmt: skip
        shares = np.empty((len(self._motions), *solution.transfer.shape))
        for share, (nodes, values, support) in zip(shares, self._motions, strict=True):
            velocity[nodes, : values.shape[1]] = values
            fluxes = np.zeros((len(support.dofs), fields.shape[1]))
            add_fluxes(len(support.cells), support.cells, len(support.dofs), support.dofs, fluxes)
            share[:] = fields.take(support.dofs, axis=0).T @ fluxes
            share += self._of_contacts(solution, support.facets, velocity)
            velocity[nodes] = 0.0
        return model._sign * solution.voltages.T @ global_sum(model.comm, shares) @ solution.voltages

    def _of_contacts(self, solution: Solution, facets: NDArray[np.intp], velocity: Array) -> Array:
        """The (L, L) rate of Σ_k ∫_{e_k} (u − U_k)(v − V_k) ds / ζ_k, as these facets grow."""
        contacts, count = self._contacts, len(solution.transfer)
        nodes, electrodes = contacts.nodes[facets], contacts.electrodes[facets]
        arms, moves = (v[nodes[:, 1:]] - v[nodes[:, :1]] for v in (self._model.body.mesh.geometry.x, velocity))
        growth = np.linalg.trace(np.linalg.solve(arms @ arms.mT, arms @ moves.mT))
        drops = solution.fields[contacts.dofs[facets]] - np.eye(count)[electrodes, None]
        currents = (growth / solution.contact_impedance[electrodes])[:, None, None] * contacts.tensors[facets] @ drops
        return drops.reshape(-1, count).T @ currents.reshape(-1, count)

    def data(self, solution: Solution) -> Array:
        """The (K, P, M) derivatives of a solution's data, the same on every rank."""
        protocol = self._model.protocol
        responses = protocol.patterns @ self.transfer(solution)
        return np.moveaxis(protocol.measurements @ np.moveaxis(responses, 0, -1), -1, 0)
