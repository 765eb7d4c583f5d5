"""The few whitened combinations of a frame's values that a body can change, and what the rest tells of the noise."""

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.forward.pairs import pair_map
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.inverse.likelihood import thin_factors
from cem_fenicsx.optim.online import padded

# With fewer values to spare than this, reciprocity does not tell the noise, and the weakest fifth of the directions do.
_FEWEST_SPARE = 10
# A value is a gross error beyond so many standard deviations, if it is also off by this share of its size.
_GROSS, _NOTICEABLE = 8.0, 0.02
_MOST_GROSS = 0.03


class Reduction:
    """Takes the differences of the `used` values, in units of their sizes, to at most `rank` numbers.

    Args:
        protocol: The protocol.
        used: (P·M,) which values are there.
        sizes: (P·M,) the size to which each value's error is in proportion.
        changes: (n, pairs) the change of the transfer matrix for a unit of the image at each node.
        volumes: (n,) the nodes' volumes.
        nuisances: (L, pairs) changes that mean nothing, in units of the error.

    Attributes:
        mixing: (pairs, padded rank) takes a change of the transfer matrix to those numbers.
        sensitivity: (n,) their norm for a unit of the image and of volume at each node.
        redundant: Whether reciprocity checks the values.
    """

    def __init__(
        self,
        protocol: Protocol,
        used: np.ndarray,
        sizes: Array,
        changes: Array,
        volumes: Array,
        nuisances: Array,
        rank: int,
    ) -> None:
        self._used, self._weights = np.flatnonzero(used), 1 / sizes[used]
        basis, factor = thin_factors(pair_map(protocol, used.reshape(protocol.shape)) * self._weights[:, None])
        spare, moves = len(basis) - basis.shape[1], nuisances @ factor.T
        variances, axes = np.linalg.eigh(moves.T @ moves)
        root = axes / np.sqrt(1 + np.maximum(variances, 0)) @ axes.T
        columns = changes @ (factor.T @ root)
        norms = np.linalg.norm(columns, axis=1)
        self.sensitivity = np.maximum(norms / volumes, 1e-3 * np.median(norms[norms > 0] / volumes[norms > 0]))
        columns /= (self.sensitivity * np.sqrt(volumes))[:, None]
        directions = np.linalg.eigh(columns.T @ columns)[1][:, ::-1]
        self.redundant = spare >= _FEWEST_SPARE
        kept = min(rank, len(root) if self.redundant else len(root) - len(root) // 5)
        mixing = np.pad(root @ directions[:, :kept], [(0, 0), (0, padded(rank) - kept)])
        self.mixing, self._readout = (factor.T @ mixing).astype(np.float32), (basis @ mixing).astype(np.float32)
        if not self.redundant:
            basis = basis @ np.linalg.qr(np.linalg.solve(root, directions[:, :kept]))[0]
        freedom = 1 - np.vecdot(basis, basis)
        self._checked = np.flatnonzero(freedom > min(0.1, freedom.max() / 2))
        self._basis, self._freedom = basis.astype(np.float32), np.maximum(freedom, 1e-6)
        self.count = len(basis)

    def whitened(self, differences: Array) -> np.ndarray:
        """The used ones of P·M differences, in units of their sizes."""
        return np.clip(differences[self._used] * self._weights, -1e6, 1e6).astype(np.float32)

    def __call__(self, whitened: np.ndarray) -> np.ndarray:
        """The reduced numbers of whitened differences."""
        return whitened @ self._readout

    def noise(self, whitened: np.ndarray) -> tuple[float, np.ndarray]:
        """The standard deviation of the noise in whitened differences, and their gross errors, with 0 elsewhere."""
        rest, gross = whitened - self._basis @ (whitened @ self._basis), np.zeros_like(whitened)
        found: list[int] = []
        left, checked = rest, self._checked
        while True:
            scores = np.abs(left[checked]) / np.sqrt(self._freedom[checked])
            worst, upper = scores.argmax(), 9 * len(scores) // 10
            # Noise that is not in proportion to the sizes falls on few values, which a median would overlook.
            usual = np.partition(scores, upper)[upper] / 1.645
            stands_out = scores[worst] > max(_GROSS * usual, _NOTICEABLE)
            if not (self.redundant and stands_out) or len(found) >= _MOST_GROSS * self.count:
                return float(np.sqrt(scores @ scores / len(scores))), gross
            found.append(checked[worst])
            columns = -self._basis @ self._basis[found].T
            columns[found, np.arange(len(found))] += 1
            gross[found] = np.linalg.lstsq(columns[found], rest[found], rcond=1e-3)[0]
            left = rest - columns @ gross[found]
