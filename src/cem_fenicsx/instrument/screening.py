"""Finds the frames that no body could have given: those with zeros, with clipped values, or in disorder.

A noise level that is estimated from a frame grows with the frame's fault, so it cannot judge that frame.
These tests rest on reciprocity, on the reference and on the other frames of a series instead.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cem_fenicsx.arrays import Array
from cem_fenicsx.forward.named_protocols import touches_driven
from cem_fenicsx.forward.pairs import pair_map
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.inverse.likelihood import thin_factors
from cem_fenicsx.inverse.robust import ratio, typical

# Sound frames break reciprocity by up to 0.05 a value, or 0.02 in their change from a reference. Shifted values
# break it by 0.14 and more.
_BROKEN, _BROKEN_CHANGE = 0.09, 0.06
# Noise on the smallest values does no harm, so the breach must also be this share of the frame's norm.
_HARMFUL = 0.08
# A frame stands out from its series by this many times the others' error, but never by less than the floor.
_STANDS_OUT, _FLOOR = 5.0, 0.025
_MOST_ZEROS = 0.03
# This share of the values holds 3 % of gross errors and their reciprocal twins.
_FEW = 0.06
# The full test of reciprocity is dense. This many entries are about 48 electrodes with all pairs.
_MOST_ENTRIES = 3e6
# A fault of one electrode breaks reciprocity by about as much as it changes the values, and an object by nothing.
_OWN_BREACH, _SILENT = 0.2, 0.2
# The worst sound channel of KTC2023 exceeds the breach of the others by this many times that.
_USUAL_SPREAD = 4.0
_KEPT_BASES = 8
_MEASURE_AGAIN = "Check how the frame was recorded and saved, or measure it again."


@dataclass(frozen=True)
class Breach:
    """The part of a frame that no body can give: as the mean share of `each` value, and as a share of the `norm`."""

    each: float = 0.0
    norm: float = 0.0


class Screen:
    """Tests frames of one protocol. It is serial, and solves no model.

    Args:
        protocol: What was driven and measured.
        expected: The (P, M) values of a homogeneous body, of any conductivity.
    """

    def __init__(self, protocol: Protocol, expected: Array) -> None:
        self._protocol, self._expected = protocol, expected
        self._bases: dict[bytes, Array | sparse.csr_array] = {}
        self._changes: Array | None = None

    def has_redundancy(self) -> bool:
        """Whether reciprocity and superposition check enough of the values."""
        basis = self._basis(self._protocol.measurements_by_pattern.any(axis=2))
        return basis.shape[1] <= 0.75 * basis.shape[0]

    def allow_only(self, changes: Array) -> None:
        """Where redundancy is lacking, test against the strongest of these (n, L(L−1)/2) changes of a body."""
        changes = changes[changes.any(axis=1)]
        self._changes, self._bases = changes / np.linalg.norm(changes, axis=1, keepdims=True), {}

    def _sizes(self, used: np.ndarray) -> Array:
        return np.abs(self._expected[used]) + 0.3 * typical(self._expected[used])

    def _basis(self, used: np.ndarray) -> Array | sparse.csr_array:
        """Orthonormal columns that span what a body can give, relative to the values' sizes."""
        key = used.tobytes()
        if key not in self._bases:
            if used.sum() * self._protocol.electrode_count**2 / 2 > _MOST_ENTRIES:
                basis = self._twins(used)
            else:
                pairs = pair_map(self._protocol, used) / self._sizes(used)[:, None]
                basis, factor = thin_factors(pairs)
                if self._changes is not None:
                    moves = self._changes @ factor.T
                    basis = basis @ np.linalg.eigh(moves.T @ moves)[1][:, -max(2 * len(basis) // 3, 1) :]
            if len(self._bases) >= _KEPT_BASES:
                self._bases.popitem()
            self._bases[key] = basis
        return self._bases[key]

    def _twins(self, used: np.ndarray) -> sparse.csr_array:
        """A column for each set of values that are driven and measured on the same two pairs of electrodes."""
        count, ends = self._protocol.electrode_count, []
        for rows in (self._protocol.patterns[:, None], self._protocol.measurements_by_pattern):
            first, second = np.sort([rows.argmin(axis=2), rows.argmax(axis=2)], axis=0)
            pairs = np.where(np.count_nonzero(rows, axis=2) == 2, first * count + second, -1)
            ends.append(np.broadcast_to(pairs, used.shape)[used])
        low, high = np.sort(ends, axis=0)
        places = np.arange(len(low))
        keys = np.where(low < 0, -1 - places, low * count**2 + high)
        _, sets, sizes = np.unique(keys, return_inverse=True, return_counts=True)
        return sparse.csr_array((np.copysign(sizes[sets] ** -0.5, self._expected[used]), (places, sets)))

    def breach(self, values: Array, base: Array | None = None, *, mended: bool = False) -> Breach:
        """How far (P, M) values are from any body's. The errors that they share with a `base` frame cancel.

        With `mended`, the worst few values are first replaced by what the others predict.
        """
        base = self._expected if base is None else base
        used = np.isfinite(values + base)
        if not used.any():
            return Breach()
        basis = self._basis(used)
        sizes, expected = self._sizes(used), np.abs(self._expected[used])
        values, base = (part[used] / (ratio(np.abs(part[used]), expected) or 1.0) for part in (values, base))
        # The cap keeps one gross error from spreading over the others.
        change = np.clip((values - base) / sizes, -3, 3)
        freedom = 1 - (basis * basis).sum(axis=1)
        checked = freedom > 0.1
        if checked.sum() < 10:
            return Breach()
        if mended:
            worst = np.argsort(np.abs(change - basis @ (change @ basis)))[-round(_FEW * len(change)) :]
            for _ in range(8):
                change[worst] = (basis @ (change @ basis))[worst]
        errors = np.minimum(np.abs(change - basis @ (change @ basis))[checked] / np.sqrt(freedom[checked]), 1.0)
        return Breach(float(errors.mean()), float(np.linalg.norm(errors * sizes[checked]) / np.linalg.norm(expected)))

    def fault(self, values: Array, reference: Array | None = None, *, noisy: bool = False) -> str | None:
        """Why no body can have given these (P, M) values, with the remedy, or None.

        With `noisy`, the user has stated the noise, and so reciprocity is left to the fit.
        """
        if found := self._zeros(values) or _clipping(values):
            return found
        if noisy:
            return None
        breach = self.breach(values)
        if reference is None:
            broken = breach.each > _BROKEN and breach.norm > _HARMFUL
        elif broken := breach.each > _BROKEN_CHANGE:
            usual, change = self.breach(reference).each, self.breach(values, reference)
            broken = min(breach.each, change.each) > max(_BROKEN_CHANGE, 2 * usual) and change.norm > _HARMFUL
        # A few gross errors are left to the robust loss.
        if not broken or self.breach(values, reference, mended=True).each < 0.4 * self.breach(values, reference).each:
            return None
        law = "break reciprocity" if self._changes is None else "differ from those of any body"
        return (
            f"The values {law} by {100 * breach.norm:.0f} %, so they are shifted, out of order or mostly noise. "
            f"{_MEASURE_AGAIN}"
        )

    def singles_out(self, values: Array, own: np.ndarray, reference: Array | None = None) -> bool | None:
        """Whether the (P, M) values in the mask `own` are what no body can give, unlike the others.

        No object breaks reciprocity, however near it lies. It gives None if nothing checks the values.
        """
        base = self._expected if reference is None else reference
        known = np.isfinite(values + base)
        whole, others = (self.breach(part, reference).each for part in (values, np.where(own, np.nan, values)))
        if not whole:
            return None
        values, base = (part[known] / (ratio(np.abs(part), np.abs(self._expected)) or 1.0) for part in (values, base))
        change = np.minimum(np.abs(values - base) / self._sizes(known), 1.0) * own[known]
        # A silent channel reads next to nothing, where an error that the instrument always has would remain.
        silent = np.mean((np.abs(values) < _SILENT * np.abs(base))[own[known]]) > 1 / 4
        usual = 0.0 if silent or reference is not None else _USUAL_SPREAD * others * own[known].mean()
        return bool(whole - others > _OWN_BREACH * change.mean() + usual)

    def _zeros(self, values: Array) -> str | None:
        known = np.isfinite(values)
        zeros = (values == 0) & (np.abs(self._expected) > 0.02 * typical(self._expected[known]))
        if zeros.sum() <= _MOST_ZEROS * known.sum():
            return None
        if not (zeros & ~touches_driven(self._protocol)).any():
            return "The values at driven electrodes are zero. Set [protocol] include_driven = false."
        return (
            f"{zeros.sum()} of the {known.sum()} values are exactly zero, as in a frame that was cut short. "
            "Leave such values empty, or write NaN, to mark them as missing."
        )

    def too_few(self, values: Array, reference: Array | None = None) -> str | None:
        """Says so if (P, M) values, or those that they share with a reference, are too few for an image."""
        count, needed = (
            np.isfinite(values if reference is None else values + reference).sum(),
            2 * self._protocol.electrode_count,
        )
        usual = self._protocol.measurements_by_pattern.any(axis=2).sum()
        # One unknown goes to each contact, and as many again would hardly place an object or two.
        if count >= min(needed, usual / 2):
            return None
        return f"{usual - count} of the {usual} values are missing, which leaves too few for an image. {_MEASURE_AGAIN}"

    def noisier(self, frames: Array) -> dict[int, str]:
        """Why some of the (n, P, M) frames of a series do not belong with the others, by their index."""
        middle = _middle(frames)
        errors = np.array([self.breach(frame, middle).each for frame in frames])
        return _outsiders(errors, "are much noisier than the other frames'")

    def different(self, frames: Array, *, noisy: bool = False) -> dict[int, str]:
        """Why some of (n, P, M) repeats of one scene do not belong with the others, by their index."""
        distances = distance(frames, _middle(frames))
        suspects = np.flatnonzero(distances > min(2 * np.median(distances), _FLOOR))
        faults = {int(k): why for k in suspects if (why := self.fault(frames[k], noisy=noisy))}
        sound = np.setdiff1d(np.arange(len(frames)), list(faults))
        if not len(sound):
            return {}
        others = _outsiders(distance(frames[sound], _middle(frames[sound])), "differ from the other frames'")
        return faults | {int(sound[k]): why for k, why in others.items()}


def _middle(frames: Array) -> Array:
    return np.ma.median(np.ma.masked_invalid(frames[:: -(-len(frames) // 200)]), axis=0).filled(np.nan)


def _outsiders(errors: Array, words: str) -> dict[int, str]:
    outside = errors > max(_FLOOR, _STANDS_OUT * float(np.median(errors)))
    return {
        int(k): f"The values {words}, by {100 * errors[k]:.0f} % each. {_MEASURE_AGAIN}"
        for k in np.flatnonzero(outside)
    }


def distance(values: Array, base: Array) -> Array:
    """The mean difference of each (…, P, M) frame from a base, relative to the base's sizes and at most 1 a value."""
    sizes = np.maximum(np.abs(base) + 0.1 * typical(base), 1e-300)
    shares = np.minimum(np.abs(values - base) / sizes, 1.0)
    return np.nansum(shares, axis=(-2, -1)) / np.maximum(np.isfinite(shares).sum(axis=(-2, -1)), 1)


def _clipping(values: Array) -> str | None:
    # A ground or an amplitude of its own moves each pattern's limit.
    ends = np.fmin.reduce(values, axis=1, keepdims=True), np.fmax.reduce(values, axis=1, keepdims=True)
    tied = np.maximum(*((values == end).sum(axis=1) for end in ends)) >= 3
    by_pattern = [_at_limit(row, 3) for row in values[tied]]
    count = _at_limit(values.ravel(), 4) or (sum(by_pattern) if np.count_nonzero(by_pattern) >= 3 else 0)
    if not count:
        return None
    return (
        f"{count} values are clipped at the instrument's limit. Lower the gain or the current, "
        "or write NaN in their place."
    )


def _at_limit(values: Array, least: int) -> int:
    """How many values share the highest or the lowest one, if far more do so than share any of the next ones."""
    levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if len(levels) < 4:
        return 0
    ends = (levels[0], counts[0], counts[1:9]), (levels[-1], counts[-1], counts[-9:-1])
    large = 0.3 * np.abs(levels).max()
    return sum(
        int(n)
        for level, n, others in ends
        if abs(level) > large and n >= least * np.median(others[:-1]) and n > 2 * others.max()
    )
