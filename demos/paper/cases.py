"""The paper's three schemes and twelve cases.

On the skin, the objective falls slowly at a small relaxation w, as the crack's nodes reach the lower bound one after
another. A run that stops in a pause of that descent can still hold false cracks. Without the upper bound, the default
method makes the cracks too thick.

The paper's theorem needs w ≤ β / (2c), where c ‖h‖² bounds the error of the linearised data term after a step h. On the
cycle of Case 12, c is 7e4, so the paper's β = 1e-10 allows only w < 1e-15. From the homogeneous start, almost exact
inner solves do not meet that cycle. The paper, too, sees its objective oscillate on the skin for w > 1/2.

In Cases 7 and 8, the data depend mainly on the disc's area times (σ − σ₀)/(σ + σ₀). A disc of half the conductivity,
with a radius of 24 mm in place of 22, changes them by only 0.8 times the noise. That raises the data term by 76 and
lowers the total variation term by 177, so the objective prefers it.
"""

from dataclasses import dataclass, replace

import cem_fenicsx as cem
from paper import scenes
from paper.scenes import Source

RELAXATIONS = (0.25, 0.5, 0.75, 0.9, 1.0)

SCHEME_1 = cem.Gaussian(
    mean=scenes.WATER, deviation=scenes.DEVIATION, length=scenes.LENGTH, weight=2.0,
    unknown="linear", lower=1e-4, barrier=1e5,
)  # fmt: skip
SCHEME_2 = cem.TotalVariation(weight=1e4, unknown="linear", lower=1e-4, upper=10.0)
SCHEME_3 = cem.SmoothedTotalVariation(weight=1e4, smoothing=1e-7, unknown="linear", lower=1e-4, upper=10.0, barrier=1e5)
# A crack never raises the conductivity.
SKIN_2, SKIN_3 = (replace(scheme, upper="background") for scheme in (SCHEME_2, SCHEME_3))

_FIRST, _SECOND = [(-0.13, -0.01), (-0.04, 0.015), (0.03, -0.02)], [(0.13, 0.14), (0.145, 0.05), (0.12, -0.03)]
ONE_CRACK = Source("skin", scenes.cracks(_FIRST), scenes.paint)
TWO_CRACKS = Source("skin", scenes.cracks(_FIRST, _SECOND), scenes.paint)
CIRCLE, TWO_OBJECTS = Source("tank", scenes.circle), Source("tank", scenes.square_and_circle)


@dataclass(frozen=True)
class Case:
    """What is imaged under which prior, and the method that RIPGN is compared with."""

    title: str
    source: Source
    prior: cem.Prior
    rival: str | None = None
    relaxations: tuple[float, ...] = RELAXATIONS


CASES = {
    1: Case("smooth target, Scheme 1", Source("tank", scenes.smooth), SCHEME_1, "newton"),
    2: Case("one inclusion, Scheme 3", CIRCLE, SCHEME_3, "newton"),
    3: Case("one inclusion, Scheme 2", CIRCLE, SCHEME_2, "nl-pdps"),
    4: Case("one crack, Scheme 3", ONE_CRACK, SKIN_3, "newton"),
    5: Case("one crack, Scheme 2", ONE_CRACK, SKIN_2),
    6: Case("ball in a cylinder, Scheme 2", Source("cylinder", scenes.ball), replace(SCHEME_2, weight=1e6)),
    7: Case("two inclusions, Scheme 3", TWO_OBJECTS, SCHEME_3, "newton"),
    8: Case("two inclusions, Scheme 2", TWO_OBJECTS, SCHEME_2),
    9: Case("plastic, Scheme 2", Source("kit4", file="datamat_2_1.mat"), SCHEME_2, relaxations=(0.75,)),
    10: Case("plastic and metal, Scheme 2", Source("kit4", file="datamat_4_4.mat"), SCHEME_2, relaxations=(0.75,)),
    11: Case("two cracks, Scheme 3", TWO_CRACKS, SKIN_3, "newton"),
    12: Case("two cracks, Scheme 2", TWO_CRACKS, SKIN_2),
}
