"""The local matrices of the conduction term and their derivatives by σ, on one of two paths.

The general path runs the form's own kernels on every cell. The fast path uses that ∫ σ A∇u·∇v dx on a straight-sided
cell is linear in σ and in the cell's *metric* M = |det J| J⁻¹ A J⁻ᵀ, and keeps only the metrics. It reads those from
the form, and is taken only if they reproduce the form in every cell.
"""

import ctypes
import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from cem_fenicsx import kernels
from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError
from cem_fenicsx.forward.weak_form import Term
from cem_fenicsx.runtime.machine import available_bytes, require_memory

logger = logging.getLogger(__name__)

# A sum of some thousand products errs by less than this share of their sizes, and the data would not show as much.
ROUND_OFF = 1e-11
_MESSAGES = (
    "The form is not finite in {count} cells{at}. Check its functions, and that no cell is flat.",
    "The form does not conduct in every direction in {count} cells{at}: it is zero or negative there. "
    "Check its weights and its subdomains.",
    "The form is not symmetric in u and v{at}, so its data would not be reciprocal, which the Jacobian needs. "
    "Use a symmetric conductivity tensor, and no term with only one gradient.",
    "The form leaks current{at}: it does not vanish for a constant potential, so the electrodes' currents would not "
    "sum to zero. Let each term hold ∇u and ∇v, or use a PDEModel.",
)

# So many cells' tensors stay in the cache between their making and their use. Their metrics are smaller.
_BATCH, _METRICS_BATCH = 512, 2**13


@dataclass(frozen=True, eq=False)
class ReferenceCell:
    """A Lagrange element with n dofs, of which m lie on a facet.

    Attributes:
        conduction: (d + 1, d(d + 1)/2, n, n) a cell's matrix for a unit of σ at each corner, and of each entry of the
            metric's upper triangle.
        embedding: (n, d + 1) the dofs of the corners' linear functions.
        facet_dofs: (d + 1, m) the cell's dofs on each of its facets.
    """

    conduction: Array
    embedding: Array
    facet_dofs: np.ndarray

    def on_vertices(self, tensors: np.ndarray) -> np.ndarray:
        """The (cells, d + 1, d + 1) matrices that (cells, n, n) ones give for linear functions."""
        size, corners = self.embedding.shape
        return (tensors.reshape(-1, size**2) @ np.kron(self.embedding, self.embedding)).reshape(-1, corners, corners)


@cache
def reference_cell(dimension: int, degree: int) -> ReferenceCell:
    """The reference triangle or tetrahedron, for a potential of this degree."""
    cell = basix.CellType.triangle if dimension == 2 else basix.CellType.tetrahedron
    element, hats = (basix.create_element(basix.ElementFamily.P, cell, k) for k in (degree, 1))
    points, weights = basix.make_quadrature(cell, 2 * degree - 1)
    slopes = element.tabulate(1, points)[1:, :, :, 0]
    whole = np.einsum("q,qc,aqi,bqj->cabij", weights, hats.tabulate(0, points)[0, :, :, 0], slopes, slopes)
    first, second = np.triu_indices(dimension)
    conduction = whole[:, first, second] + (first != second)[:, None, None] * whole[:, second, first]
    embedding = hats.tabulate(0, element.points)[0, :, :, 0]
    return ReferenceCell(np.ascontiguousarray(conduction), embedding, np.array(element.entity_closure_dofs[-2]))


class FormCheck:
    """Counts the cells in which a form is not finite, is not positive, is unsymmetric, or leaks current.

    The Jacobian rests on reciprocity, which needs a symmetric form. The admittance's diagonal comes from Kirchhoff's
    law, which needs a form that vanishes for a constant potential. The solvers need a positive definite one otherwise.
    """

    def __init__(self, reference: ReferenceCell) -> None:
        size, corners = reference.embedding.shape
        self._dimension, self._counts = corners - 1, np.zeros(len(_MESSAGES), dtype=int)
        u, v = np.random.default_rng(0).normal(size=(2, size))
        hats = reference.embedding.T[1:]
        metric = [np.outer(a, b) + np.outer(b, a) for a, b in combinations_with_replacement(hats, 2)]
        tests = [np.eye(size), np.outer(u, v) - np.outer(v, u), np.outer(u, np.ones(size)), *metric]
        self._tests = np.reshape(tests, (len(tests), -1)).T

    def count(self, tensors: np.ndarray) -> None:
        """Test (cells, n, n) matrices for all faults."""
        self.count_indefinite(self.count_unbalanced(tensors).real)

    def count_unbalanced(self, tensors: np.ndarray) -> np.ndarray:
        """Test (cells, n, n) matrices for symmetry and leaks. Returns multiples of the cells' mean metrics."""
        with np.errstate(invalid="ignore"):
            found = tensors.reshape(len(tensors), -1) @ self._tests
        self._counts[2:] += np.count_nonzero(np.abs(found[:, 1:3]) > ROUND_OFF * np.abs(found[:, :1]), axis=0)
        return found[:, 3:]

    def count_indefinite(self, metrics: Array) -> None:
        """Test the (cells, d(d + 1)/2) upper triangles of symmetric matrices, by Gauss's elimination."""
        finite = np.isfinite(metrics.sum(axis=1))
        m = dict(zip(combinations_with_replacement(range(self._dimension), 2), metrics.T, strict=True))
        least, positive = np.finfo(float).eps * sum(m[k, k] for k in range(self._dimension)), finite.copy()
        with np.errstate(all="ignore"):
            for k in range(self._dimension):
                positive &= m[k, k] > np.abs(least)
                m = {(a, b): m[a, b] - m[k, a] * m[k, b] / m[k, k] for a, b in m if a > k}
        self._counts[:2] += np.count_nonzero(~finite), np.count_nonzero(finite & ~positive)

    def refuse(self, comm: MPI.Comm, conductivity: np.ndarray | None = None) -> None:
        """Raise an error for the first fault on any rank, and name the conductivity if it is given. Collective."""
        for count, message in zip(comm.allreduce(self._counts), _MESSAGES, strict=True):
            if count:
                values = None if conductivity is None else np.concatenate(comm.allgather(conductivity.real))
                at = "" if values is None else f" for a conductivity from {values.min():.3g} to {values.max():.3g} S/m"
                raise InputError(message.format(count=count, at=at))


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
        conductivity, check = random.uniform(1, 2, self._vertex_count), FormCheck(self.reference)
        self.metrics = self._derivatives = None
        if not term.linear:
            reason = "is not linear in σ"
        elif not term.moves_with_cells:
            reason = "depends on the coordinates"
        elif all(comm.allgather(self._reproduces(metrics := self._read_metrics(), conductivity, random))):
            logger.info("The forward model takes the fast path, which reproduces the form in every cell.")
            self.metrics = metrics
            check.count_indefinite(metrics)
            check.refuse(comm)
            return
        else:
            reason = "is more than σ times one symmetric matrix in each cell"
        logger.info("The forward model takes the general path, since the form %s.", reason)
        needed = 8 * comm.allreduce(self.vertices.size) * self.dofs.shape[1] ** 2
        require_memory(needed, available_bytes(comm), "For this form, use a larger mesh size or degree = 1")
        # A nonlinear form need not conduct, or even be defined, at a conductivity that nobody asks for.
        for _, tensors in self._tensors(conductivity):
            check.count_unbalanced(tensors)
        if term.linear:
            for _, tensors in self._tensors(np.ones(self._vertex_count)):
                check.count(tensors)
        check.refuse(comm)

    def measure(self) -> None:
        """Take up the mesh's present coordinates."""
        self.metrics, self._derivatives = None if self.metrics is None else self._read_metrics(), None

    def tensors(
        self, conductivity: np.ndarray, *, on_vertices: bool = False
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Batches of dofs and their matrices for σ at the local vertices, or those of the linear potentials."""
        if np.iscomplexobj(conductivity):
            self.term.require_holomorphic()
        check = None if self.term.linear or on_vertices else FormCheck(self.reference)
        for batch, tensors in self._tensors(conductivity, on_vertices):
            if check:
                check.count(tensors)
            yield (self.vertices if on_vertices else self.dofs)[batch], tensors
        if check:
            check.refuse(self.mesh.comm, conductivity)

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
