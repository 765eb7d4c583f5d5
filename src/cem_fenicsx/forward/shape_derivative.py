"""The derivative of the data by motions of the mesh's nodes, from UFL's shape derivative of the model's form."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from scipy import sparse

from cem_fenicsx.forward.model import ForwardModel, Solution
from cem_fenicsx.parallel import Array, global_sum
from cem_forms.electrode_model import ELECTRODE, ElectrodeModel
from cem_forms.shape import shape_derivative

_NONE = np.empty(0, dtype=np.int32)


@dataclass(frozen=True, eq=False)
class _Piece:
    """The form on the facets of one electrode that a velocity moves and, in its first piece, on the moving cells.

    `entries` has a row and a column for each of `dofs`, and holds their places in the whole matrix.
    """

    electrode: int | None
    form: fem.Form
    dofs: NDArray[np.int32]
    entries: sparse.csr_array


class ShapeDerivative:
    """The derivatives of a model's data as its nodes move along each of K velocities. Collective.

    The conductivity moves with the nodes, and the contact impedances stay. Each velocity costs one assembly
    over the cells that it moves, and no solve.

    Args:
        model: The model whose mesh moves.
        velocities: Each (nodes, d), at the rows of this rank's `mesh.geometry.x`. They may leave the wall.
    """

    def __init__(self, model: ForwardModel, velocities: Iterable[Array]) -> None:
        mesh = model.body.mesh
        dimension = mesh.topology.dim
        forms = ElectrodeModel(dimension, model.degree)
        form, velocity = shape_derivative(forms)
        self._model, self._compiled = model, fem.compile_form(model.comm, form)
        self._velocity = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (dimension,))))
        self._admittance = fem.Constant(mesh, 0.0)
        self._conductivity = fem.Function(fem.functionspace(mesh, forms.conductivity_element))
        self._coefficients = {forms.conductivity: self._conductivity, velocity: self._velocity}
        self._constants = dict.fromkeys(form.constants(), self._admittance)
        self._cells = np.arange(mesh.topology.index_map(dimension).size_local, dtype=np.int32)
        self._matrix = fem.create_matrix(self._bind(self._cells, _NONE))
        starts, columns = self._matrix.indptr, self._matrix.indices
        shape = len(starts) - 1, max(len(starts) - 1, columns.max(initial=0) + 1)
        self._places = sparse.csr_array((np.arange(len(columns)), columns, starts), shape=shape)
        self._facets = [
            fem.compute_integration_domains(
                fem.IntegralType.exterior_facet, mesh.topology, model.body.electrodes.find(number)
            )
            for number in range(1, model.body.electrode_count + 1)
        ]
        corners = self._velocity.function_space.dofmap.list
        nodes = np.empty(len(self._velocity.x.array) // dimension, dtype=np.intp)
        nodes[corners] = mesh.geometry.dofmaps[0]
        self._motions = []
        support, pieces = np.zeros(len(nodes), dtype=bool), []
        for values in velocities:
            moving = values[nodes].any(axis=1)
            # An electrode's growth moves no node that its shift does not, so the two share their pieces.
            if (moving > support).any():
                support, pieces = moving, list(self._pieces(moving[corners]))
            self._motions.append((np.flatnonzero(moving), values[nodes[moving]], pieces))

    def _bind(self, cells: NDArray[np.int32], facets: NDArray[np.int32]) -> fem.Form:
        space = self._model.potential_space
        parts = {fem.IntegralType.cell: [(ELECTRODE, cells)], fem.IntegralType.exterior_facet: [(ELECTRODE, facets)]}
        return fem.create_form(self._compiled, [space, space], space.mesh, parts, self._coefficients, self._constants)

    def _pieces(self, moving: NDArray[np.bool]) -> Iterator[_Piece]:
        """The pieces of a velocity, given whether it moves each corner of each cell."""
        cells, moved = self._cells[moving[self._cells].any(axis=1)], list[int | None]()
        for number, facets in enumerate(self._facets):
            owners, sides = facets.reshape(-1, 2).T
            # Facet i of a cell lies opposite its corner i.
            if (moving[owners].sum(axis=1) > moving[owners, sides]).any():
                moved.append(number)
        # The cells' term does not see a constant voltage, so it can go with any one electrode.
        for electrode in moved or [None] * bool(len(cells)):
            facets = _NONE if electrode is None else self._facets[electrode]
            dofs = np.unique(self._model.potential_space.dofmap.list[np.append(cells, facets[::2])])
            yield _Piece(electrode, self._bind(cells, facets), dofs, self._places[dofs][:, dofs])
            cells = _NONE

    def transfer(self, solution: Solution) -> Array:
        """The (K, L, L) derivatives of a solution's transfer matrix, the same on every rank."""
        fields, data = solution.fields @ solution.voltages, self._matrix.data
        self._conductivity.x.array[:] = self._model._map.apply(solution.conductivity)
        velocity = self._velocity.x.array.reshape(-1, self._model.body.mesh.topology.dim)
        shares = np.zeros((len(self._motions), *solution.transfer.shape))
        for share, (nodes, values, pieces) in zip(shares, self._motions, strict=True):
            velocity[nodes] = values
            for piece in pieces:
                drops, entries = fields[piece.dofs], piece.entries
                if piece.electrode is not None:
                    drops -= solution.voltages[piece.electrode]
                    self._admittance.value = 1 / solution.contact_impedance[piece.electrode]
                fem.assemble_matrix(self._matrix, piece.form)
                matrix = sparse.csr_array((data[entries.data], entries.indices, entries.indptr), shape=entries.shape)
                share += drops.T @ (matrix @ drops)
                data[entries.data] = 0.0
            velocity[nodes] = 0.0
        return self._model._sign * global_sum(self._model.comm, shares)

    def data(self, solution: Solution) -> Array:
        """The (K, P, M) derivatives of a solution's data, the same on every rank."""
        protocol = self._model.protocol
        responses = protocol.patterns @ self.transfer(solution)
        return np.moveaxis(protocol.measurements @ np.moveaxis(responses, 0, -1), -1, 0)
