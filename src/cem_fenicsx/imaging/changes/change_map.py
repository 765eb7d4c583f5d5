"""The linear map from a frame to the image of its change.

Its prior favours changes near the electrodes' plane, and makes up for the low sensitivity at depth. Total variation
with a bound on the sign matched simulated lungs less well.
"""

from typing import NamedTuple

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.imaging.changes.faults import deaf_values, find_faults
from cem_fenicsx.imaging.changes.sensitivity import RelativeSensitivity
from cem_fenicsx.imaging.changes.spectrum import Spectrum

# The share by which a uniform model misses a chest's values. Its changes err by as much, whatever their size,
# so this and not the noise sets the weight of the prior.
MODEL_ERROR = 0.4
# No value of a working instrument changes by more than this factor, and larger ones would overflow.
_WILDEST = 1e3
_FEWEST_VALUES, _MOST_SPIKES = 4, 4


class ProjectedFrames(NamedTuple):
    """Some frames as the model sees them.

    Attributes:
        amounts: (n, r) how much of each of the spectrum's patterns a frame's weighted change holds.
        sizes: (n,) the norm of that change, or NaN if most values are missing.
        rests: (n,) the norm of the part of it that no body makes.
    """

    amounts: np.ndarray
    sizes: Array
    rests: Array


class ChangeMap:
    """Images Δσ/σ as C Jᵀ W (G + e² I)⁻¹ W y, blurred, from the relative changes y = v / v₀ − 1.

    `Spectrum` defines the matrices, and e is the model's error. Each value's unit, gain and sign cancel in y.

    Args:
        sensitivity: The linear model.
        baseline: The (P, M) values v₀, with NaN or 0 for those that are not to be used.
        sample: (n, P, M) frames in which to look for failing electrodes.

    Attributes:
        failing: The electrodes, from 0, whose values are left out as wrong.
        silent: Those whose values are missing, zero or stuck.
    """

    def __init__(self, sensitivity: RelativeSensitivity, baseline: Array, sample: Array | None = None) -> None:
        self.sensitivity, involved = sensitivity, sensitivity.involved
        self._baseline = np.where(baseline == 0, np.nan, baseline)[sensitivity.usable]
        changes = np.zeros((1, len(self._baseline))) if sample is None else self._changes(sample)
        known = np.isfinite(changes)
        present = np.isfinite(self._baseline) & (known.sum(axis=0) >= known.sum(axis=0).max() / 2)
        present &= ~deaf_values(changes, involved)
        require(
            known.any() and present.sum() >= _FEWEST_VALUES,
            "The frames and their baseline have hardly a value in common that is not zero or missing. Check them.",
        )
        self.silent = np.flatnonzero(
            involved.any(axis=1) & ((involved & present).sum(axis=1) < 0.1 * involved.sum(axis=1))
        ).tolist()
        self.failing: list[int] = []
        trust = np.zeros(len(present))
        trust[present] = _trust_in_baseline(self._baseline[present], sensitivity.values[present])
        whole = Spectrum.of(sensitivity, np.ones(len(trust)))
        self.spectrum = whole if (trust == 1).all() else Spectrum.of(sensitivity, trust)
        if sample is not None:
            self.failing, kept = find_faults(self.spectrum, changes[known.any(axis=1)], involved)
            if (kept < (trust > 0)).any():
                trust *= kept
                self.spectrum = Spectrum.of(sensitivity, trust)
        images = whole.images / (whole.variances + MODEL_ERROR**2)
        # The prior shrinks the image. One factor gives a uniform change its true size on average.
        uniform = images @ (sensitivity.uniform * whole.weights @ whole.patterns)
        self._images = images @ whole.completed(self.spectrum, trust) / np.average(uniform, weights=sensitivity.volumes)

    @property
    def left_out(self) -> list[int]:
        """The electrodes, from 0, that fail or are silent."""
        return sorted({*self.failing, *self.silent})

    def _changes(self, frames: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.clip(frames[:, self.sensitivity.usable] / self._baseline - 1, -_WILDEST, _WILDEST)

    def weighted(self, frames: Array) -> Array:
        """The (n, m) weighted relative changes of (n, P, M) frames, without single spikes.

        A frame that lacks most values is all NaN.
        """
        changes = self._changes(frames)
        enough = np.isfinite(changes[:, self.spectrum.weights > 0]).mean(axis=1) >= 0.25
        changes[~enough] = 0.0
        weighted = self.spectrum.weighted(changes)
        # Only a frame with a spike is looked at again.
        suspects = np.arange(len(changes))
        for _ in range(_MOST_SPIKES):
            spikes = self.spectrum.spikes(weighted[suspects])
            suspects, spikes = suspects[spikes.any(axis=1)], spikes[spikes.any(axis=1)]
            if not len(suspects):
                break
            changes[suspects] = np.where(spikes, np.nan, changes[suspects])
            weighted[suspects] = self.spectrum.weighted(changes[suspects])
        weighted[~enough] = np.nan
        return weighted

    def read(self, frames: Array) -> ProjectedFrames:
        """Reduce (n, P, M) frames to the few numbers from which their images follow."""
        weighted = self.weighted(frames)
        amounts, sizes = weighted @ self.spectrum.patterns, np.linalg.norm(weighted, axis=1)
        rests = np.sqrt(np.maximum(sizes**2 - np.sum(amounts**2, axis=1), 0))
        return ProjectedFrames(amounts.astype(np.float32), sizes, rests)

    def basis(self, points: Array) -> Array:
        """The (r, n) images at (n, d) points, which a frame's `amounts` combine into its Δσ/σ."""
        return self.sensitivity.blurred(points, self._images).T


def _trust_in_baseline(baseline: Array, expected: Array) -> Array:
    """Less than 1 where a baseline is much smaller than the model expects, so that dividing by it inflates a change.

    Only what stands out counts, since each value may have a gain and a sign of its own. A small value whose sign
    is against nearly all others' has been carried through zero by an offset, and is left out.
    """
    ratios = baseline / expected
    logarithms = np.log(np.abs(ratios) / np.median(np.abs(ratios)))
    least = min(np.log(0.8), 3 * np.quantile(logarithms, 0.25))
    odd = (ratios > 0) != (np.median(ratios) > 0)
    turned = odd & (odd.mean() < 0.2) & (np.abs(expected) < np.median(np.abs(expected)))
    return np.where(turned, 0.0, np.exp(3 * np.minimum(logarithms - least, 0)))
