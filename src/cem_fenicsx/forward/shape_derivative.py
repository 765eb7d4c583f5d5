"""The derivative of the data by motions of the mesh's nodes.

On the general path it is UFL's derivative of the form by the coordinates. On the fast path the form sees the mesh only
through each cell's metric, so its derivative has the same reference tensors, times the rates at which those change.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cem_fenicsx.forward.model import ForwardModel, Solution
from cem_fenicsx.kernels import bind
from cem_fenicsx.parallel import Array

_BATCH = 512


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
        path = self._tall if model.body.tall else self._general if self._cells.metrics is None else self._fast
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
        """The same as `_fast`, for any form."""
        cells, tabulate = self._cells, self._cells.term.shape_derivatives(conductivity.dtype)

        def rate(support: _Support) -> np.ndarray:
            total = np.zeros((fields.shape[1],) * 2, fields.dtype)
            for start in range(0, len(support.cells), _BATCH):
                batch = support.cells[start : start + _BATCH]
                inputs = conductivity[cells.vertices[batch]], velocity.take(cells.nodes[batch], axis=0)
                total += _contracted(tabulate(cells.corners(batch), batch, *inputs), fields.take(cells.dofs[batch], 0))
            return total

        return rate

    def _tall(self, fields: np.ndarray, conductivity: np.ndarray, velocity: Array) -> Callable[[_Support], np.ndarray]:
        """The same for the plane problems of a tall body."""
        cells, waves = self._cells, self._model._discretisation.waves
        assert waves is not None
        terms = [each.term.shape_derivatives(conductivity.dtype) for each in (cells, waves.axial)]
        dofs = waves.dofs.reshape(len(cells.dofs), len(waves.squares), cells.dofs.shape[1])

        def rate(support: _Support) -> np.ndarray:
            total = np.zeros((fields.shape[1],) * 2, fields.dtype)
            for start in range(0, len(support.cells), _BATCH):
                batch = support.cells[start : start + _BATCH]
                inputs = conductivity[cells.vertices[batch]], velocity.take(cells.nodes[batch], axis=0)
                plane, axial = (tabulate(cells.corners(batch), batch, *inputs)[:, None] for tabulate in terms)
                total += _contracted(plane + waves.squares[:, None, None] * axial, fields.take(dofs[batch], 0))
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
