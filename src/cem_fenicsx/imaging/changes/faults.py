"""Failing electrodes and single bad values, found by the part of the changes that a body would hardly make."""

from dataclasses import dataclass

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.imaging.changes.spectrum import Spectrum

# The model's error while faults are sought. It is small, so that any real change counts as explained.
_LENIENT_ERROR = 0.05
# An electrode fails if its values leave this many times the others' variance unexplained, for each that fails,
# and if that is more than this share of the changes themselves.
_OUTLYING, _HARMFUL = 12.0, 0.75
# One value that holds this share of the whole misfit is bad by itself, and does not speak against its electrodes.
_LONE_SHARE = 0.15
# An electrode is deaf if nearly all of its values vary by less than this share of a typical one.
_DEAF, _FRAMES_TO_BE_DEAF = 0.2, 8


@dataclass(frozen=True, eq=False)
class _Fit:
    """The misfit tr(P S) of the `used` values, where P is their inverse covariance and S their second moment.

    `errors` is a matrix R with RᵀR = P S P. Leaving out the values E lowers the misfit by tr(P_EE⁻¹ (RᵀR)_EE),
    so the worst electrode is found without a new fit.
    """

    used: np.ndarray
    precision: Array
    errors: Array
    misfit: float

    def drop(self, rows: np.ndarray) -> float:
        part = self.errors[:, rows]
        return float(np.trace(np.linalg.solve(self.precision[np.ix_(rows, rows)], part.T @ part)))

    def single_drops(self) -> Array:
        return np.where(self.used, np.sum(self.errors**2, axis=0) / np.maximum(self.precision.diagonal(), 1e-12), 0.0)

    def without(self, rows: np.ndarray) -> "_Fit":
        gain = np.linalg.solve(self.precision[np.ix_(rows, rows)], self.precision[rows])
        precision, errors = (part - part[:, rows] @ gain for part in (self.precision, self.errors))
        return _Fit(self.used & ~rows, precision, errors, self.misfit - self.drop(rows))


def find_faults(spectrum: Spectrum, changes: Array, involved: np.ndarray) -> tuple[list[int], Array]:
    """Judge a sample of (n, m) relative changes, given which of the m values each of the L electrodes is part of.

    Returns:
        The failing electrodes, from 0, and the share of its weight that each value keeps.
    """
    fit, powers = _first_fit(spectrum, spectrum.weighted(changes))

    def harmful(fit: _Fit) -> float:
        return max(_HARMFUL**2 * float(np.median(powers[fit.used])), 1e-20)

    for _ in range(len(involved) // 2):
        drops = fit.single_drops()
        if drops.max() < max(_LONE_SHARE * fit.misfit, _OUTLYING * harmful(fit)) or fit.used.sum() < 2 * len(involved):
            break
        fit = fit.without(np.arange(len(drops)) == drops.argmax())
    removed, failing, verdict = [], [], fit
    for _ in range(len(involved) // 4):
        own = {k: rows for k, rows in enumerate(involved & fit.used) if 0 < rows.sum() < fit.used.sum() / 2}
        if not own:
            break
        variances = {k: fit.drop(rows) / rows.sum() for k, rows in own.items()}
        removed.append(worst := max(variances, key=variances.__getitem__))
        fit = fit.without(own[worst])
        if variances[worst] > max(_OUTLYING * len(removed) * fit.misfit / fit.used.sum(), harmful(fit)):
            failing, verdict = sorted(removed), fit
    drops = verdict.single_drops()
    most = max(_OUTLYING * float(np.median(drops[verdict.used])), harmful(verdict))
    return failing, verdict.used * most / np.maximum(drops, most)


def deaf_values(changes: Array, involved: np.ndarray) -> np.ndarray:
    """Which of the m values stand still while the others change, alone or with all of their electrode's."""
    known = np.isfinite(changes).any(axis=0)
    deaf = np.zeros(len(known), dtype=bool)
    if len(changes) < _FRAMES_TO_BE_DEAF or not known.any():
        return deaf
    swings = np.fmax.reduce(changes) - np.fmin.reduce(changes)
    if np.quantile(swings[known], 0.7) > 0:
        deaf = swings == 0
        deviations = np.zeros(len(known))
        deviations[known] = np.nanstd(changes[:, known], axis=0)
        for rows in involved & known:
            if rows.any() and np.quantile(deviations[rows], 0.9) < _DEAF * np.quantile(deviations[known], 0.7):
                deaf |= rows
    return deaf


def _first_fit(spectrum: Spectrum, weighted: Array) -> tuple[_Fit, Array]:
    """The fit of all values, and their mean squares. A few frames that are spoilt as a whole are scaled down."""
    passed, used = spectrum.variances / (spectrum.variances + _LENIENT_ERROR**2), spectrum.weights > 0
    precision = (np.eye(len(used)) - spectrum.patterns * passed @ spectrum.patterns.T) * used
    errors = weighted @ precision
    sizes = np.linalg.norm(errors, axis=1, keepdims=True)
    most = 3 * np.quantile(sizes, 0.95, method="lower") or np.inf
    scales = 1 / np.maximum(1, sizes / most) / np.sqrt(len(weighted))
    weighted, errors = scales * weighted, scales * errors
    return _Fit(used, precision, errors, float(np.vdot(errors, weighted))), np.sum(weighted**2, axis=0)
