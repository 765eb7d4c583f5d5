"""The three properties that the electrode model needs of its conduction term, tested on the cells' matrices.

The Jacobian rests on reciprocity, which needs a symmetric form. The admittance's diagonal comes from Kirchhoff's law,
which needs a form that vanishes for a constant potential. The solvers need a positive definite one otherwise.
"""

from itertools import combinations_with_replacement

from mpi4py import MPI

import numpy as np

from cem_fenicsx.errors import InputError
from cem_fenicsx.forward.reference_cell import ReferenceCell
from cem_fenicsx.parallel import Array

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


class Faults:
    """Counts the cells in which a form is not finite, is not positive, is unsymmetric, or leaks current."""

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
