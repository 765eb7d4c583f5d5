"""The patterns that a body's changes make in the data, from the strongest to the weakest."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from cem_fenicsx.arrays import Array
from cem_fenicsx.imaging.changes.sensitivity import RelativeSensitivity

# A block's prior deviation is its sensitivity to the power of minus this, so that the wall does not outshine the core.
_DEPTH = 0.75
# Blocks that are less sensitive than this share of the median gain no more. Much of a 3D body is all but unseen.
_LEAST_REACH = {2: 0.3, 3: 2.0}
# The expected effect of the wall's motion on the data, relative to that of the conductivity.
_MOTION = 0.2
# Values that are missing are predicted from the others with this error. It is less than the model's, or the
# image would fade beside a dead electrode.
_PREDICTION_ERROR = 0.2
# Patterns with less than this share of the mean variance count as ones that no body makes.
_FAINTEST = 1e-4


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The eigenvectors of G = W (J C Jᵀ + μ M Mᵀ) W, the prior covariance of the weighted relative changes.

    J and M are the sensitivities to the blocks and to the motions, and the diagonal C is the blocks' prior.

    Attributes:
        weights: (m,) the diagonal of W, which is 0 for a value that is left out.
        patterns: (m, r) the eigenvectors.
        variances: (r,) their eigenvalues, scaled so that G has a mean diagonal of 1.
        images: (b, r) C Jᵀ W times the patterns, on that scale.
    """

    weights: Array
    patterns: Array
    variances: Array
    images: Array

    @classmethod
    def of(cls, sensitivity: RelativeSensitivity, trust: Array) -> "Spectrum":
        """The spectrum when each of the m values counts with some share, from 0 to 1, of its usual weight."""
        # The model errs in proportion to a value's response. A value that nearly cancels has a large response,
        # and errs once more by it, since the baseline that divides it is uncertain too.
        response = np.sqrt(sensitivity.blocks**2 @ (1 / sensitivity.volumes))
        response /= np.median(response)
        usual = 1 / (response * np.hypot(1, response))
        blocks, motions = (part * usual[:, None] for part in (sensitivity.blocks, sensitivity.motions))
        reach = np.linalg.norm(blocks, axis=0) / sensitivity.volumes
        floor = _LEAST_REACH[sensitivity.mesh.dimension] * np.median(reach)
        deviations = np.hypot(reach, floor) ** -_DEPTH / np.sqrt(sensitivity.volumes)
        blocks *= deviations
        scale = np.sqrt(len(trust)) / np.linalg.norm(blocks)
        motions *= _MOTION * np.linalg.norm(blocks) / np.linalg.norm(motions)
        # The prior is the body's, and stays the same whichever values are left out.
        root = scale * trust[:, None] * np.hstack([blocks, motions])
        wide = len(root) <= root.shape[1]
        gram = root @ root.T if wide else root.T @ root
        variances, vectors = scipy.linalg.eigh(gram, subset_by_value=(_FAINTEST, np.inf))
        patterns = vectors if wide else root @ vectors / np.sqrt(variances)
        images = scale * deviations[:, None] * (root[:, : len(deviations)].T @ patterns)
        return cls(trust * usual, patterns, variances, images)

    def weighted(self, changes: Array) -> Array:
        """W times (n, m) relative changes. A missing one becomes what the others predict."""
        weighted = np.where(self.weights > 0, changes, 0.0) * self.weights
        missing = ~np.isfinite(weighted)
        if not missing.any():
            return weighted
        weighted[missing] = 0.0
        groups: dict[bytes, list[int]] = {}
        for frame in np.flatnonzero(missing.any(axis=1)):
            groups.setdefault(missing[frame].tobytes(), []).append(int(frame))
        passed = np.sqrt(self.variances / (self.variances + _PREDICTION_ERROR**2))
        for frames in groups.values():
            lost = missing[frames[0]]
            rows = self.patterns[lost] * passed
            known = rows @ (weighted[frames] @ self.patterns * passed).T
            weighted[np.ix_(frames, lost)] = np.linalg.solve(np.eye(len(rows)) - rows @ rows.T, known).T
        return weighted

    def completed(self, part: "Spectrum", trust: Array) -> Array:
        """The matrix from the amounts of the patterns of `part`, which has this trust, to those of this spectrum.

        Each value counts by its trust, and for the rest it is predicted from the others.
        """
        shares = self.patterns.T @ (trust[:, None] * part.patterns)
        predicted = self.patterns * self.variances @ shares / (part.variances + _PREDICTION_ERROR**2)
        return self.patterns.T @ (part.patterns + (1 - trust[:, None]) * predicted)

    def spikes(self, weighted: Array) -> np.ndarray:
        """Which of (n, m) weighted changes are gross errors, at most one a frame."""
        spikes, squares = np.zeros(weighted.shape, dtype=bool), weighted**2
        # A spike is also a large part of its frame, which is quicker to test.
        frames = np.flatnonzero(squares.max(axis=1, initial=0) > 0.1 * squares.sum(axis=1))
        if not len(frames):
            return spikes
        rests = weighted[frames] - weighted[frames] @ self.patterns @ self.patterns.T
        drops = rests**2 / np.maximum(1 - np.sum(self.patterns**2, axis=1), 0.05)
        gross = drops > np.maximum(0.2 * np.sum(rests**2, axis=1), 0.02 * squares[frames].sum(axis=1))[:, None]
        # A value and its reciprocal leave the same rest. Of such, the larger change is the error.
        worst = np.where(gross, squares[frames], 0).argmax(axis=1)
        spikes[frames, worst] = gross.any(axis=1)
        return spikes
