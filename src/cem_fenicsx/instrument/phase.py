"""The phase that all values of a frame share, and whether it is the instrument's or the body's."""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.forward.named_protocols import touches_driven
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.inverse.robust import ratio

type PhaseOwner = Literal["auto", "body", "instrument"] | float

# In rad: a phase that is not worth a word, and the most that saline, tissue or soil has as a rule.
NEGLIGIBLE, _USUAL = 0.02, 0.3
# No body's phase is a right angle, at which it would not conduct.
STEEPEST = 1.5
# The share by which values at driven electrodes may change more than the others, before the contacts are blamed.
_CONTACTS_CHANGED = 0.05


@dataclass(frozen=True, eq=False)
class Phasors:
    """Complex (n, P, M) `frames`, each turned onto the real axis, and the mean `phase` in rad that they had."""

    frames: np.ndarray
    phase: float

    @classmethod
    def of(cls, frames: np.ndarray, protocol: Protocol, expected: Array) -> Self:
        """Turn frames so that they resemble the real (P, M) values that are `expected` of a homogeneous body."""
        if not np.iscomplexobj(frames):
            return cls(frames + 0j, 0.0)
        driven = touches_driven(protocol)
        turns = np.array([common_turn(frame, expected, driven) for frame in frames])
        return cls(frames * turns.conj()[:, None, None], float(np.angle(turns.sum())))


def in_phase(frames: np.ndarray, protocol: Protocol, expected: Array) -> Array:
    """Real (n, P, M) frames as they are, and of complex ones the part along their common phase."""
    return Phasors.of(frames, protocol, expected).frames.real.copy() if np.iscomplexobj(frames) else frames


def common_turn(values: np.ndarray, expected: Array, driven: np.ndarray) -> complex:
    """The direction of the line on which the values lie, which neither their order nor a common offset changes."""
    known = np.isfinite(values) & (values != 0)
    # Values at driven electrodes have the contacts' phase.
    known = values[known & ~driven if (known & ~driven).sum() > known.sum() / 4 else known]
    arms = known - (np.median(known.real) + 1j * np.median(known.imag)) if len(known) else known
    if not arms.any():
        return 1.0
    doubled, weights = (
        np.exp(2j * np.angle(arms)),
        np.minimum(np.abs(arms), np.quantile(np.abs(arms[arms != 0]), 0.9)) ** 2,
    )
    mean = np.angle(weights @ doubled)
    median = np.quantile(np.angle(doubled / np.exp(1j * mean)), 0.5, weights=weights, method="inverted_cdf")
    turn = np.exp(0.5j * (mean + median))
    return complex(turn if ratio((values / turn).real, expected) >= 0 else -turn)


def changed_contacts(frames: np.ndarray, reference: Phasors, protocol: Protocol) -> np.ndarray | None:
    """The (P, M) values at driven electrodes, if those changed from the reference unlike the others, which suffice.

    Contact impedances fall steeply with the frequency, and only the values at driven electrodes depend much on them.
    """
    with np.errstate(all="ignore"):
        ratios, driven = frames[0] / reference.frames[0] / np.exp(1j * reference.phase), touches_driven(protocol)
    own, others = (np.isfinite(ratios) & chosen for chosen in (driven, ~driven))
    if not 0 < own.sum() < others.sum():
        return None
    # The largest values see the background along the wall, and little of any objects.
    sizes = np.abs(reference.frames[0])
    others &= sizes >= np.quantile(sizes[others], 0.85)
    one, other = (np.median(ratios[part].real) + 1j * np.median(ratios[part].imag) for part in (own, others))
    return driven if min(abs(one / other - 1), abs(one - 1)) > _CONTACTS_CHANGED else None


def wrapped(angle: float) -> float:
    """The same angle between −π and π."""
    return float(np.angle(np.exp(1j * angle)))


def body_phase(apparent: float, at_rest: float, owner: PhaseOwner, exponent: int) -> float:
    """The phase in rad of the background's admittivity. No measurement can tell it from the instrument's.

    Args:
        apparent: The phase that the background would have if the instrument had none.
        at_rest: The same in the reference, or else `apparent`.
        owner: Whose the phase is, or the angle by which the instrument turns the values.
        exponent: The power of the admittivity with which the values scale.
    """
    if owner != "auto":
        instrument = {"body": 0.0, "instrument": at_rest}[owner] if isinstance(owner, str) else exponent * owner
        return wrapped(apparent - instrument)
    phase = wrapped(apparent - (0.0 if 0 <= at_rest <= _USUAL else at_rest))
    # A change from the reference is the body's too, as far as a body can have it.
    return phase if 0 <= phase <= 2 * _USUAL else 0.0
