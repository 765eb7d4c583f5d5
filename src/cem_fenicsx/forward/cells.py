"""The local matrices of the conduction term and their derivatives by σ, on one of two paths.

The general path runs the form's own kernels on every cell. The fast path keeps only each cell's metric (see
`reference_cell`). It reads those from the form, and is taken only if they reproduce the form in every cell.
"""

import ctypes
import logging
import math
from collections.abc import Iterator

import numpy as np
from dolfinx import fem

from cem_fenicsx import kernels
from cem_fenicsx.forward.admissible import ROUND_OFF, Faults
from cem_fenicsx.forward.reference_cell import reference_cell
from cem_fenicsx.forward.term import Term
from cem_fenicsx.machine import available_bytes, require_memory
from cem_fenicsx.parallel import Array

logger = logging.getLogger(__name__)

# So many cells' tensors stay in the cache between their making and their use. Their metrics are smaller.
_BATCH, _METRICS_BATCH = 512, 2**13


class Cells:
    """This rank's cells, with the tensors of the conduction term. All methods but `corners` are collective.

    Attributes:
        dofs: (cells, n) the potential's dofs.
        vertices: (cells, d + 1) the dofs of the piecewise linear σ.
        nodes: (cells, d + 1) the rows of the mesh's coordinates.
        metrics: (cells, d(d + 1)/2) the upper triangles of the metrics on the fast path, and None on the general one.
    """

    metrics: Array | None = None

    def __init__(self, term: Term, space: fem.FunctionSpace, vertex_space: fem.FunctionSpace) -> None:
        self.term, self.mesh, self._dimension = term, space.mesh, space.mesh.topology.dim
        self.reference = reference_cell(self._dimension, space.element.basix_element.degree)
        count = self.mesh.topology.index_map(self._dimension).size_local
        self.dofs, self.vertices = space.dofmap.list[:count], vertex_space.dofmap.list[:count]
        self.nodes = self.mesh.geometry.dofmaps[0][:count]
        self._vertex_count = len(vertex_space.dofmap.index_map.ghosts) + vertex_space.dofmap.index_map.size_local
        self._derivatives: np.ndarray | None = None

    def corners(self, cells: np.ndarray | slice) -> Array:
        """The present (cells, d + 1, 3) coordinates of the corners."""
        return self.mesh.geometry.x.take(self.nodes[cells], axis=0)

    def choose_path(self) -> None:
        """Choose the path for the form's present values, and refuse a form that the electrode model cannot have."""
        term, comm, random = self.term, self.mesh.comm, np.random.default_rng(0)
        conductivity, faults = random.uniform(1, 2, self._vertex_count), Faults(self.reference)
        self.metrics = self._derivatives = None
        if not term.linear:
            reason = "is not linear in σ"
        elif not term.moves_with_cells:
            reason = "depends on the coordinates"
        elif all(comm.allgather(self._reproduces(metrics := self._read_metrics(), conductivity, random))):
            logger.info("The forward model takes the fast path, which reproduces the form in every cell.")
            self.metrics = metrics
            faults.count_indefinite(metrics)
            faults.refuse(comm)
            return
        else:
            reason = "is more than σ times one symmetric matrix in each cell"
        logger.info("The forward model takes the general path, since the form %s.", reason)
        needed = 8 * comm.allreduce(self.vertices.size) * self.dofs.shape[1] ** 2
        require_memory(needed, available_bytes(comm), "For this form, use a larger mesh size or degree = 1")
        # A nonlinear form need not conduct, or even be defined, at a conductivity that nobody asks for.
        for _, tensors in self._tensors(conductivity):
            faults.count_unbalanced(tensors)
        if term.linear:
            for _, tensors in self._tensors(np.ones(self._vertex_count)):
                faults.count(tensors)
        faults.refuse(comm)

    def measure(self) -> None:
        """Take up the mesh's present coordinates."""
        self.metrics, self._derivatives = None if self.metrics is None else self._read_metrics(), None

    def tensors(
        self, conductivity: np.ndarray, *, on_vertices: bool = False
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Batches of dofs and their matrices for σ at the local vertices, or those of the linear potentials."""
        if np.iscomplexobj(conductivity):
            self.term.require_holomorphic()
        faults = None if self.term.linear or on_vertices else Faults(self.reference)
        for batch, tensors in self._tensors(conductivity, on_vertices):
            if faults:
                faults.count(tensors)
            yield (self.vertices if on_vertices else self.dofs)[batch], tensors
        if faults:
            faults.refuse(self.mesh.comm, conductivity)

    def _tensors(self, conductivity: np.ndarray, on_vertices: bool = False) -> Iterator[tuple[slice, np.ndarray]]:
        if self.metrics is not None:
            reference = (reference_cell(self._dimension, 1) if on_vertices else self.reference).conduction
            size = reference.shape[-1]
            for batch in self._batches(_BATCH):
                factors = conductivity[self.vertices[batch]][:, :, None] * self.metrics[batch, None]
                yield (
                    batch,
                    (factors.reshape(len(factors), -1) @ reference.reshape(-1, size**2)).reshape(-1, size, size),
                )
            return
        derivatives = self.derivatives(conductivity) if self.term.linear else None
        matrices = None if self.term.linear else self.term.matrices(conductivity.dtype)
        for batch in self._batches(_BATCH):
            values = conductivity[self.vertices[batch]]
            if matrices:
                tensors = matrices(self.corners(batch), batch, values)
            else:
                assert derivatives is not None
                tensors = np.einsum("ck,ckij->cij", values, derivatives[batch])
            yield batch, self.reference.on_vertices(tensors) if on_vertices else tensors

    def derivatives(self, conductivity: np.ndarray) -> np.ndarray:
        """The general path's (cells, d + 1, n, n) derivatives by σ at each corner. Those of a linear form are kept."""
        if self._derivatives is not None:
            return self._derivatives
        conductivity = np.ones(self._vertex_count) if self.term.linear else conductivity
        tabulate, size = self.term.derivatives(conductivity.dtype), self.dofs.shape[1]
        derivatives = np.empty((*self.vertices.shape, size, size), conductivity.dtype)
        for batch in self._batches(_BATCH):
            corners, values = self.corners(batch), conductivity[self.vertices[batch]]
            for corner, direction in enumerate(np.eye(self._dimension + 1)):
                derivatives[batch, corner] = tabulate(corners, batch, values, direction)
        self._derivatives = derivatives if self.term.linear else None
        return derivatives

    def kernels(
        self, dtype: np.dtype, width: int, entry: np.dtype | None = None, narrow: np.dtype | None = None
    ) -> ctypes.CDLL:
        """The loops of `assembly.c` for these cells, blocks of `width` potentials, and the types that it names."""
        sizes = {"DIMENSION": self._dimension, "NODES": self.dofs.shape[1], "WIDTH": width}
        types = {
            "entry": entry or np.dtype(float),
            "narrow": narrow or dtype,
            "weight": np.finfo(narrow or dtype).dtype,
        }
        return kernels.load("assembly", self.mesh.comm, scalar=dtype, **types, **sizes)

    def _batches(self, size: int) -> Iterator[slice]:
        return (slice(start, start + size) for start in range(0, len(self.dofs), size))

    def _read_metrics(self) -> Array:
        """At σ = 1, a cell's matrix for the linear functions of all corners but the first is M / d!."""
        matrices, (first, second) = self.term.vertex_matrices(), np.triu_indices(self._dimension)
        metrics = np.empty((len(self.dofs), len(first)))
        for batch in self._batches(_METRICS_BATCH):
            metrics[batch] = matrices(self.corners(batch), batch, 1.0)[:, first + 1, second + 1]
        metrics *= math.factorial(self._dimension)
        return metrics

    def _reproduces(self, metrics: Array, conductivity: Array, random: np.random.Generator) -> bool:
        """Whether the metrics give the form's value in each of this rank's cells, for this σ and random u and v."""
        values, (u, v) = self.term.values(), random.normal(size=(2, self.dofs.shape[1]))
        table = self.reference.conduction @ u @ v
        for batch in self._batches(_METRICS_BATCH):
            at_corners = conductivity[self.vertices[batch]]
            terms = (at_corners @ table) * metrics[batch]
            error = np.abs(values(self.corners(batch), batch, at_corners, v, u) - terms.sum(axis=1))
            if not (error <= ROUND_OFF * np.abs(terms).sum(axis=1)).all():
                return False
        return True
