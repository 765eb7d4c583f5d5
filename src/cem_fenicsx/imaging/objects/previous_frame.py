"""The outlines of one frame of a series, kept as the start for the next."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from cem_fenicsx.imaging.estimate import Inclusion, Kind
from cem_fenicsx.imaging.objects.band import Band
from cem_fenicsx.imaging.objects.outline import Outline

# The log of the odds against losing an object, or another kind of image. It refunds what an object paid to enter.
_STEADY = 5.0
# An outline's roughness starts no lower than a new one's, so that it can change its shape.
_LEAST_ROUGHNESS = 0.3


@dataclass(frozen=True, eq=False, kw_only=True)
class PreviousFrame:
    """What was found in the previous frame. The next image keeps to it unless the data clearly differ.

    The default stands for the frame before the first, which shows nothing.

    Attributes:
        outlines: Those that were fitted.
        uneven: Whether waves were fitted too.
        places: For each object that was reported, whether it is conductive, and its centre in m.
        misfits: Over the noise, of the image and of the pixels, in the last frame whose pixels were solved for.
        age: The number of frames since that one, or more if the next must start from its own pixels.
    """

    kind: Kind | None = None
    outlines: tuple[Outline, ...] = ()
    uneven: bool = False
    places: Sequence[tuple[bool, Sequence[float]]] = ()
    misfits: Sequence[float] = ()
    age: int = 0

    def as_json(self) -> dict[str, Any]:
        """The frame in plain values, which `from_json` restores exactly."""
        outlines = [{f.name: np.asarray(getattr(o, f.name)).tolist() for f in fields(o)} for o in self.outlines]
        return vars(self) | {"outlines": outlines}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        """The frame that `as_json` gave."""

        def outline(entry: dict[str, Any]) -> Outline:
            roughness = tuple(max(value, _LEAST_ROUGHNESS) for value in entry["roughness"])
            arrays: dict[str, Any] = {"parameters": np.array(entry["parameters"]), "roughness": roughness}
            return (Band if "closed" in entry else Outline)(**entry | arrays)

        return replace(cls(**stored), outlines=tuple(map(outline, stored["outlines"])))

    def odds_against(self, outlines: Sequence[Outline]) -> float:
        """The logarithm of the odds against these outlines in the next frame. A new object has no more than ever."""
        fewer = any(sum(o.sign == s for o in outlines) < sum(o.sign == s for o in self.outlines) for s in (-1, 1))
        if self.kind == "smooth":
            return _STEADY * (fewer or not all(o.soft for o in outlines))
        return _STEADY * (fewer or (bool(self.outlines) and any(o.soft for o in outlines)))

    def in_order(self, objects: tuple[Inclusion, ...]) -> tuple[Inclusion, ...]:
        """The next frame's objects in the order of the nearest ones in this, and then those that are new."""
        if not self.places or len(objects) < 2:
            return objects
        costs = np.array([[np.sum((o.centre - centre) ** 2) for o in objects] for _, centre in self.places])
        unlike = np.array([[o.conductive != conductive for o in objects] for conductive, _ in self.places])
        # Loading this takes a tenth of a second, which most runs are spared.
        from scipy.optimize import linear_sum_assignment

        pairs = zip(*linear_sum_assignment(costs + 2 * costs.sum() * unlike), strict=True)
        known = [int(column) for row, column in pairs if not unlike[row, column]]
        ordered = [objects[k] for k in (*known, *(k for k in range(len(objects)) if k not in known))]
        # An object within another is drawn over that one, and so must stay behind it in the list.
        nested = any(_holds(outer, inner) for k, inner in enumerate(ordered) for outer in ordered[k + 1 :])
        return objects if nested else tuple(ordered)


def _holds(outer: Inclusion, inner: Inclusion) -> bool:
    within = (outer.points.min(axis=0) < inner.centre) & (inner.centre < outer.points.max(axis=0))
    return outer.size > inner.size and bool(within.all())
