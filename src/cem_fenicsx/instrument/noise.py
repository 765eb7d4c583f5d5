"""The error of the data: given by the user or estimated, plus the error of the model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import scipy.linalg
from scipy import sparse

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError, require
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.instrument.frames import Frame
from cem_fenicsx.instrument.reciprocity import Redundancy, channel_covariance, check_redundancy
from cem_fenicsx.inverse.likelihood import Errors, Loss
from cem_fenicsx.inverse.robust import ratio, typical

# The error of the model, as shares of each value and of a typical value: without a reference, with one,
# and of the change from it.
_ABSOLUTE, _CORRECTED, _CHANGE = (1e-2, 1e-3), (1e-3, 3e-4), (1e-2, 1e-2)
# This share of the channels' variances keeps their estimated covariance definite.
_SHRINKAGE = 0.02
# With more gross errors than this share, the noise may be relative, down to one of these shares of a typical value.
_MANY_OUTLIERS, _RELATIVE_FLOORS = 0.02, (0.1, 0.01, 0.001)
# It is also relative if that gains this much a value in the log likelihood. Real tanks seldom pass 0.5.
_LIKELIER = 0.6


@dataclass(frozen=True, eq=False)
class Whitening:
    """The matrix W that turns the errors of `data[used]` into independent ones of unit variance.

    Attributes:
        used: (P, M) whether a value is measured and no gross error.
        bias: (M,) what each channel adds to all its values.
        blind: Whether nothing told the level of the noise, so that W rests on the model error alone.
        estimated: Whether the noise was estimated, and not stated.
        noise: Its root mean square in V or A.
        level: That of the noise and the model's error together.
        outliers: The number of gross errors.
    """

    used: np.ndarray
    matrix: sparse.csr_array | Array
    bias: Array | float
    blind: bool
    estimated: bool
    noise: float
    level: float
    outliers: int

    def scaled(self, factor: float) -> "Whitening":
        """The whitening of errors that are `factor` times as large."""
        return replace(self, matrix=self.matrix / factor, level=factor * self.level)

    def misfit(self, difference: Array) -> float:
        """The root mean square of a (P, M) difference from the data, in standard deviations."""
        return float(np.sqrt(np.mean((self.matrix @ difference[self.used]) ** 2)))


def errors_of(parts: Sequence[Whitening], gain: Array, loss: Loss) -> Errors:
    """The errors of values with one or two real parts, after each value is multiplied by its (P, M) gain.

    The rows of one part follow those of the other.
    """
    used, places = np.stack([part.used for part in parts], axis=2), np.arange(gain.size * len(parts))
    matrices = [part.matrix @ sparse.diags_array(1 / np.abs(gain[part.used])) for part in parts]
    if len(parts) == 1:
        return Errors(used.ravel(), matrices[0], loss)
    order = np.argsort(np.concatenate([places[k :: len(parts)][part.used.ravel()] for k, part in enumerate(parts)]))
    return Errors(used.ravel(), sparse.csr_array(sparse.block_diag(matrices, format="csc")[:, order]), loss)


@dataclass(frozen=True, kw_only=True)
class Noise:
    """Describes the errors of the data. Unless a level or a covariance is given, they are estimated.

    The estimate comes from repeated frames, and from how the data break superposition and reciprocity,
    which also shows the correlation between channels and finds gross errors.

    Attributes:
        absolute: The standard deviation in V or A: one number, or one a value.
        relative: The standard deviation as a share of each value. It adds to `absolute` in squares.
        covariance: The covariance matrix of `data.ravel()`, in V² or A².
        floor: The least standard deviation as a share of each value, such as `Recording.errors`: one number, or one
            a value. The noise is still estimated.
        phase_floor: The same for the phases of complex values, in rad.
        model_error: Scales the allowance for what the model cannot represent: about 1 % of the change
            from the reference, or of the value without one. 0 trusts the model fully.
        loss: `"huber"` lets values beyond two standard deviations count linearly, `"squares"` is
            ½‖·‖², and `"absolute"` is ‖·‖₁.

    Example:
        An instrument with errors of 10 µV plus 0.1 % of each value:

        >>> import cem_fenicsx as cem
        >>> cem.Noise(absolute=1e-5, relative=1e-3).given
        True
    """

    absolute: float | np.ndarray | None = None
    relative: float | None = None
    covariance: np.ndarray | None = None
    floor: float | np.ndarray | None = None
    phase_floor: float | np.ndarray | None = None
    model_error: float = 1.0
    loss: Literal["huber", "squares", "absolute"] = "huber"

    def __post_init__(self) -> None:
        for name in ("absolute", "relative", "floor", "phase_floor", "model_error"):
            value = np.asarray(0.0 if getattr(self, name) is None else getattr(self, name))
            require(
                value.dtype.kind in "fiu" and not ((value < 0) | np.isinf(value)).any(), f"{name} must be 0 or more."
            )
        require(self.loss in ("huber", "squares", "absolute"), f"There is no loss {self.loss!r}.")

    @property
    def given(self) -> bool:
        """Whether the user states the noise."""
        return any(value is not None for value in (self.absolute, self.relative, self.covariance))

    def with_floors(self, floor: Array | None, phase_floor: Array | None) -> "Noise":
        """This noise with the errors that a file states, unless it has a level or floors of its own."""
        own = self.given or self.floor is not None or self.phase_floor is not None
        return self if own else replace(self, floor=floor, phase_floor=phase_floor)

    def whitening(self, protocol: Protocol, frame: Frame, reference: Frame | None, homogeneous: Array) -> Whitening:
        """The whitening of a frame, given the reference that corrects it and the homogeneous body's (P, M) data."""
        data = frame.values
        rest = homogeneous if reference is None else reference.values
        rest = rest * ratio(data, rest)
        used, change = np.isfinite(data + rest), data - rest
        variance, channels = np.zeros_like(data), np.zeros((data.shape[1],) * 2)
        bias: Array | float = 0.0
        if self.given:
            variance = self._stated_variance(data)
        else:
            found, variance = _shown_noise(protocol, data, rest)
            used, bias = used & ~found.outliers, found.bias
            if not variance.any():
                channels = channel_covariance(np.where(used, found.errors, np.nan))
                channels += _SHRINKAGE * np.diag(channels.diagonal())
            repeats = sum(f.variance for f in (frame, reference) if f is not None and f.variance is not None)
            # The redundancy has seen the scatter of the repeats too.
            variance = np.maximum(repeats - channels.diagonal(), variance)
        shared = channels.diagonal() + self._covariance_diagonal(data)
        variance = np.maximum(self._least_variance(data) - shared, variance)
        blind = not self.given and not channels.any() and not variance.any()
        require(self.model_error or not blind, "These data do not show their noise. Give its level, or a model_error.")
        noise = np.sqrt(np.mean((variance + channels.diagonal())[used]))
        variance = variance + self.model_error**2 * _model_variance(rest, change, used, reference is not None)
        whole, outliers = (variance + channels.diagonal())[used], int(np.isfinite(change).sum() - used.sum())
        require(self.covariance is not None or whole.min() > 0, "Some noise levels are 0 or NaN. Give an absolute one.")
        root = _block_root(variance, channels, used) if self.covariance is None else self._dense_root(variance, used)
        return Whitening(used, root, bias, blind, not self.given, float(noise), float(np.sqrt(whole.mean())), outliers)

    def whitening_under_gains(
        self, protocol: Protocol, frame: Frame, reference: Frame, homogeneous: Array, gain: Array
    ) -> Whitening:
        """As `whitening`, where the ratio correction multiplies each value by a (P, M) gain.

        If the instrument gives each value a gain of its own, the values obey reciprocity only after that correction.
        If the gains stand for an uneven body, they obey it only before.
        """
        plain = self.whitening(protocol, frame, reference, homogeneous)
        if self.given:
            return plain
        frames = (
            Frame(gain * f.values, None if f.variance is None else gain**2 * f.variance) for f in (frame, reference)
        )
        own = self.whitening(protocol, next(frames), next(frames), homogeneous)
        own = replace(own, matrix=own.matrix @ sparse.diags_array(gain[own.used]), bias=np.nan_to_num(own.bias / gain))
        return own if own.noise < plain.noise / 2 else plain

    def errors(self, data: Array) -> Errors:
        """The errors of any model's data, which have no reference and do not show their noise. NaN is missing."""
        require(self.phase_floor is None, "phase_floor is for complex EIT data. Leave it out of the noise.")
        known = self.given or self.model_error or self.floor is not None
        require(known, "These data do not show their noise. Give its level, or a model_error.")
        used, variance = np.isfinite(data), self._stated_variance(data)
        variance = np.maximum(self._least_variance(data) - self._covariance_diagonal(data), variance)
        variance = variance + self.model_error**2 * _model_variance(data, data, used, False)
        if self.covariance is not None:
            return Errors(used.ravel(), self._dense_root(variance, used), self.loss)
        require(variance[used].min() > 0, "Some noise levels are 0 or NaN. Give an absolute one.")
        return Errors.independent(np.where(used, np.sqrt(variance), np.nan).ravel(), self.loss)

    def deviations(self, data: Array) -> Array:
        """The standard deviation that is stated for each of some values, as a level or a floor; 0 where none is."""
        variance = self._stated_variance(data) + self._covariance_diagonal(data)
        return np.sqrt(np.fmax(variance, self._least_variance(data)))

    def _covariance_diagonal(self, data: Array) -> Array | float:
        covariance = np.asarray(self.covariance)
        return covariance.diagonal().reshape(data.shape) if covariance.shape == (data.size,) * 2 else 0.0

    def _stated_variance(self, data: Array) -> Array:
        return _for_each(self.absolute, data, "absolute noise") ** 2 + ((self.relative or 0.0) * data) ** 2

    def _least_variance(self, data: Array) -> Array:
        return np.nan_to_num(_for_each(self.floor, data, "noise floor") * data) ** 2

    def _dense_root(self, variance: Array, used: np.ndarray) -> Array:
        covariance = np.asarray(self.covariance, dtype=float)
        require(
            covariance.shape == (used.size,) * 2,
            f"The noise covariance has shape {covariance.shape}. Give a row and a column for all {used.size} values.",
        )
        kept = covariance[np.ix_(used.ravel(), used.ravel())] + np.diag(variance[used])
        try:
            if np.abs(kept - kept.T).max() > 1e-6 * np.abs(kept).max():
                raise ValueError
            return scipy.linalg.solve_triangular(scipy.linalg.cholesky(kept, lower=True), np.eye(len(kept)), lower=True)
        except ValueError:
            raise InputError("The noise covariance is not symmetric positive definite.") from None


def _for_each(given: float | np.ndarray | None, data: Array, name: str) -> Array:
    """A number for each value, from one for all, from an array of the data's shape, or from a flat one."""
    numbers = np.squeeze(0.0 if given is None else given)
    require(
        numbers.shape in ((), (data.size,), data.squeeze().shape),
        f"The {name} has the shape {numbers.shape}. Give one number, or an array of the data's shape {data.shape}.",
    )
    return numbers.reshape(data.shape) if numbers.ndim else np.full(data.shape, numbers)


def _shown_noise(protocol: Protocol, data: Array, rest: Array) -> tuple[Redundancy, Array]:
    """What breaks the redundancy of the change from `rest`, and the (P, M) variance of relative noise, or zeros.

    Noise is taken to belong to the channels, unless that makes gross errors of values that are merely large, or
    relative noise is much likelier.
    """
    change = data - rest
    size = typical(rest[np.isfinite(change)])
    found = check_redundancy(protocol, change, np.hypot(size, rest))
    errors, many = np.where(found.outliers, np.nan, found.errors), _MANY_OUTLIERS * np.isfinite(change).sum()
    if likelier := found.outliers.sum() <= many and np.nansum(errors**2) > 0:
        channels = np.sqrt(channel_covariance(errors).diagonal() + np.nanmean(errors**2) / 100)
        gain = _cost(errors, channels) - _cost(errors, np.hypot(_RELATIVE_FLOORS[0] * size, rest))
        likelier = gain > _LIKELIER
    for floor in _RELATIVE_FLOORS if likelier or found.outliers.sum() > many else ():
        sizes = np.hypot(floor * size, rest)
        relative = check_redundancy(protocol, change, sizes)
        if likelier or 4 * relative.outliers.sum() < found.outliers.sum():
            shares = np.where(relative.outliers, np.nan, relative.errors / sizes)
            return relative, np.nanmean(shares**2) * np.nan_to_num(sizes) ** 2
    return found, np.zeros_like(data)


def _cost(errors: Array, sizes: Array) -> float:
    """Minus the mean log likelihood of (P, M) errors whose spreads are in proportion to `sizes`, up to a constant."""
    return float(np.log(np.nanmean((errors / sizes) ** 2)) / 2 + np.nanmean(np.log(sizes) + 0 * errors))


def _model_variance(rest: Array, change: Array, used: np.ndarray, corrected: bool) -> Array:
    def variance(values: Array, size: float, shares: tuple[float, float]) -> Array:
        return (shares[0] * values) ** 2 + (shares[1] * size) ** 2

    size, moved = typical(rest[used]), typical(change[used])
    if not corrected:
        return variance(rest, size, _ABSOLUTE)
    # The cap keeps a gross error from excusing itself.
    return variance(rest, size, _CORRECTED) + variance(np.minimum(np.abs(change), 5 * moved), moved, _CHANGE)


def _block_root(variance: Array, channels: Array, used: np.ndarray) -> sparse.csr_array:
    """The symmetric inverse root of each pattern's covariance, which keeps an outlier near its own row."""
    if not channels.any():
        return sparse.diags_array(variance[used] ** -0.5, format="csr")
    # Values that are not used stand apart, so that all patterns have one shape and are decomposed together.
    blocks, index = channels * (used[:, :, None] & used[:, None, :]), np.arange(len(channels))
    blocks[:, index, index] += np.where(used, variance, channels.diagonal().max())
    values, vectors = np.linalg.eigh(blocks)
    roots = vectors / np.sqrt(values[:, None]) @ vectors.mT
    whole = sparse.bsr_array((roots, np.arange(len(used)), np.arange(len(used) + 1))).tocsr()
    return whole[used.ravel()][:, used.ravel()]
