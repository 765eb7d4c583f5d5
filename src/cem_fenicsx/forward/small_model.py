"""A small, serial stand-in for a forward model: linear elements, on a coarse mesh if the body is plane.

Its conduction is read from the model's form, as a tensor in each cell. Its values are a few per cent off, and so
only their ratios to those of a reference are of use.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy import sparse
from scipy.spatial import KDTree

from cem_fenicsx.arrays import Array, MeshArrays
from cem_fenicsx.errors import SolverError
from cem_fenicsx.forward.linear_solvers import PlaneFactor, SerialMatrix
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.geometry.arrays import distribute_mesh, gather_mesh, input_indices
from cem_fenicsx.geometry.facets import measures
from cem_fenicsx.geometry.mesher import coarsened
from cem_fenicsx.geometry.transfer import interpolation_matrix
from cem_fenicsx.kernels import bind, load
from cem_fenicsx.runtime.parallel import on_root

# A form that is nonlinear in σ is tabulated at these values of log(σ/σ₀).
_LEVELS = np.linspace(-6, 6, 49)


@dataclass(frozen=True, eq=False)
class _Solution:
    """The (L, L) transfer matrix, the (nodes, L) potentials of unit patterns, and the cells' ∂M/∂ log σ."""

    transfer: Array
    voltages: Array
    fields: Array
    rates: Array


def nodal_interpolation(mesh: MeshArrays, points: Array, *, strict: bool = True) -> sparse.csr_array:
    """The matrix that takes values at a mesh's nodes to (n, d) points. Unless `strict`, those outside get none."""
    space = fem.functionspace(distribute_mesh(mesh, MPI.COMM_SELF), ("Lagrange", 1))
    matrix = interpolation_matrix(space, points, strict=strict)
    return sparse.csr_array((matrix.data, input_indices(space)[matrix.indices], matrix.indptr), shape=matrix.shape)


class SmallModel:
    """The electrode model as a `Simulation` that every rank holds whole. Making it is collective, and using it is not.

    Its inputs are the `contrast` c at the image's nodes and the `background` b, with σ = σ₀ eᵇ (1 + c)/(1 − c) in
    each cell. Its outputs are the transfer matrix above its diagonal.

    Args:
        model: The model that it stands for.
        conductivity: The σ₀ in S/m to which conductivities are referred.
        contact_impedance: (L,) in Ω·m².
        nodes: About how many nodes a plane mesh gets.

    Attributes:
        image: The mesh of the image.
        means: The (cells, image's nodes) matrix that gives an image's value in each cell of the potential's mesh.
        mesh: The potential's mesh, with the electrodes.
    """

    comm, distributed = MPI.COMM_SELF, ()

    def __init__(self, model: ForwardModel, conductivity: float, contact_impedance: Array, nodes: int) -> None:
        body, self.protocol, self._depth = model.body, model.protocol, model.body.depth
        own = gather_mesh(body.mesh, body.electrodes), body.conductivity_mesh and gather_mesh(body.conductivity_mesh)
        self.mesh, self.image, self.means = on_root(model.comm, lambda: _meshes(*own, nodes))  # type: ignore[arg-type]
        mesh, count = self.mesh, body.electrode_count
        size, d, corners = len(mesh.points), mesh.dimension, mesh.points[mesh.cells]
        inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        tensors = _tensors(model, corners.mean(axis=1), conductivity)
        self._metrics = measures(corners)[:, None, None] * (inverses.mT @ tensors @ inverses)

        # Lumped contacts keep the matrix's pattern, and do not lock under a small impedance.
        shares = np.repeat(measures(mesh.points[mesh.electrode_facets]) / d, d)
        places = mesh.electrode_facets.ravel(), np.repeat(mesh.electrode_tags - 1, d)
        self._loads = sparse.coo_array((shares / contact_impedance[places[1]], places), shape=(size, count))
        self._loads.sum_duplicates()
        self._touching = np.unique(places[0])
        self._dense_loads = self._loads.tocsr()[self._touching].toarray()

        keys, entries = np.unique(size * mesh.cells[:, :, None] + mesh.cells[:, None], return_inverse=True)
        differences = np.column_stack([-np.ones(d), np.eye(d)])
        local = np.einsum("ai,bj->abij", differences, differences).reshape(d * d, -1)
        spread = sparse.csr_array((np.ones(entries.size), (entries.ravel(), np.arange(entries.size))))
        self._assembly = sparse.csr_array(spread @ sparse.kron(sparse.eye_array(len(corners)), local.T))
        if model.homogeneous:
            self._assembly = sparse.csr_array(self._assembly @ _by_cell(self._metrics[0]))
        self._contacts = np.zeros(len(keys))
        self._contacts[np.searchsorted(keys, (size + 1) * np.arange(size))] = self._loads.sum(axis=1)
        starts = np.searchsorted(keys, size * np.arange(size + 1))
        self._matrix = SerialMatrix(size, starts, (keys % size).astype(np.int32), np.zeros(len(keys)))
        self._factor = PlaneFactor(self._matrix, count)

        self._rows = np.zeros((len(self.image.points) + 1, count * (count - 1) // 2), np.float32)
        means = self.means.indptr.astype(np.int32), self.means.indices.astype(np.int32), self.means.data.astype("f")
        loops = load("small_model", MPI.COMM_SELF, DIMENSION=d, WIDTH=count)
        arguments = len(corners), mesh.cells.astype(np.int32), *means, len(self._rows), self._rows
        self._products = bind(loops, "pair_products", *arguments)
        self._sign = self._depth * (-1.0 if self.protocol.drive == "current" else 1.0)
        self._identity, self._upper = np.eye(count), np.triu_indices(count, 1)
        self._last: tuple[Mapping[str, Any], Array, _Solution] | None = None
        self._differentiated: _Solution | None = None

    def _solved(self, inputs: Mapping[str, Any]) -> tuple[Array, _Solution]:
        """The cells' contrasts and the solution. The last ones are kept for as long as the same inputs are passed."""
        if self._last is None or self._last[0] is not inputs:
            contrasts = self.means @ inputs["contrast"]
            self._last = (
                inputs,
                contrasts,
                self._solve(np.exp(inputs["background"]) * (1 + contrasts) / (1 - contrasts)),
            )
        return self._last[1:]

    def predict(self, inputs: Mapping[str, Any]) -> Array:
        """The outputs."""
        return self._solved(inputs)[1].transfer[self._upper]

    def derivative(self, inputs: Mapping[str, Any], name: str) -> np.ndarray:
        """The (entries, outputs) derivative by one input, in single precision. Other inputs reuse the array."""
        contrasts, solution = self._solved(inputs)
        if self._differentiated is not solution:
            self._products(solution.fields @ solution.voltages, self._sign * solution.rates, 2 / (1 - contrasts**2))
            self._differentiated = solution
        return self._rows[-1:] if name == "background" else self._rows[:-1]

    def _solve(self, ratios: Array) -> _Solution:
        """Solve for σ/σ₀ in each cell."""
        if len(self._metrics) == 1:
            coefficients, rates = ratios, ratios[:, None, None] * self._metrics[0]
        else:
            step, cells = _LEVELS[1] - _LEVELS[0], np.arange(len(ratios))
            place = np.clip((np.log(ratios) - _LEVELS[0]) / step, 1, len(_LEVELS) - 2)
            # A parabola through the three nearest levels.
            nearest = place.round().astype(int)
            low, middle, high = (self._metrics[nearest + side, cells] for side in (-1, 0, 1))
            t, slope, bend = (place - nearest)[:, None, None], (high - low) / 2, high - 2 * middle + low
            metrics = ratios[:, None, None] * (middle + t * slope + t * t * bend / 2)
            coefficients, rates = metrics.ravel(), metrics + ratios[:, None, None] * (slope + t * bend) / step
        np.add(self._assembly @ coefficients, self._contacts, out=self._matrix.values)
        self._factor.update()
        fields = self._factor.solve(self._loads)
        transfer = -self._depth * (self._dense_loads.T @ fields[self._touching])
        transfer -= self._identity * transfer.sum(axis=0)
        if self.protocol.drive == "voltage":
            return _Solution(transfer, self._identity, fields, rates)
        # A constant makes the admittance regular, and comes off its inverse again.
        constant = transfer.trace() / transfer.size
        transfer = np.linalg.inv(transfer + constant) - 1 / (constant * transfer.size)
        return _Solution(transfer, transfer, fields, rates)


def _by_cell(metrics: Array) -> sparse.csr_array:
    """The matrix that takes a factor for each cell to all entries of the cells' scaled metrics."""
    cells = np.repeat(np.arange(len(metrics)), metrics[0].size)
    return sparse.csr_array((metrics.ravel(), (np.arange(metrics.size), cells)))


def _meshes(mesh: MeshArrays, image: MeshArrays | None, nodes: int) -> tuple[MeshArrays, MeshArrays, sparse.csr_array]:
    """The meshes of the potential and of the image, and the `means`. A wall too intricate to thin keeps its mesh."""
    if mesh.dimension == 2:
        with suppress(SolverError):
            # An equilateral mesh has one node for each √3/2 of its edges' square.
            area = measures(mesh.points[mesh.cells]).sum()
            mesh, image = coarsened(mesh, math.sqrt(area / nodes / 0.866)), None
    if image is not None:
        return mesh, image, nodal_interpolation(image, mesh.points[mesh.cells].mean(axis=1))
    count, corners = mesh.cells.shape
    entries = np.full(mesh.cells.size, 1 / corners), mesh.cells.ravel().copy(), corners * np.arange(count + 1)
    return mesh, mesh, sparse.csr_array(entries)


def _tensors(model: ForwardModel, centres: Array, conductivity: float) -> Array:
    """The form's (levels, cells, d, d) conductivity tensors over σ/σ₀, as means about the centres. Collective.

    Any symmetric matrix of a simplex's linear functions that vanishes for a constant is that of one such tensor.
    """
    mesh, term = model.body.mesh, model.weak_form.conduction
    d, count = mesh.topology.dim, mesh.topology.index_map(mesh.topology.dim).size_local
    term.revision()
    corners, matrices = mesh.geometry.x[mesh.geometry.dofmaps[0][:count]], term.vertex_matrices()
    arms = (corners[:, 1:] - corners[:, :1])[:, :, :d]
    order = np.argsort(np.concatenate(model.comm.allgather(mesh.topology.original_cell_index[:count])))

    def gathered(values: Array) -> Array:
        return np.concatenate(model.comm.allgather(values))[order]

    middles, volumes = gathered(corners.mean(axis=1)[:, :d]), gathered(measures(corners[:, :, :d]))
    # Each of the model's cells counts for the nearest centre, and a centre that gets none takes the nearest cell.
    owners = KDTree(centres).query(middles)[1]
    empty = np.setdiff1d(np.arange(len(centres)), owners)
    places = np.append(owners, empty), np.append(np.arange(len(middles)), KDTree(middles).query(centres[empty])[1])
    sums = sparse.csr_array((np.ones(len(places[0])), places))
    ratios, tensors = [1.0] if model.homogeneous else np.exp(_LEVELS), []
    for ratio in ratios:
        local = arms.mT @ matrices(corners, slice(0, count), ratio * conductivity)[:, 1:, 1:] @ arms
        tensors.append(
            (sums @ gathered(local).reshape(-1, d * d) / (ratio * sums @ volumes)[:, None]).reshape(-1, d, d)
        )
    # Where a nonlinear law is not defined or does not conduct, it goes on in proportion to σ.
    middle = len(tensors) // 2
    for level in sorted(range(len(tensors)), key=lambda level: abs(level - middle))[1:]:
        sound = np.linalg.eigvalsh(np.nan_to_num(tensors[level], posinf=0, neginf=0))[:, 0] > 0
        tensors[level][~sound] = tensors[level - np.sign(level - middle)][~sound]
    return np.array(tensors)
