"""What the picture and the page of a recording both show."""

from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

import numpy as np

from cem_fenicsx.imaging.changes.breaths import Breaths
from cem_fenicsx.imaging.changes.change_map import ChangeMap
from cem_fenicsx.imaging.changes.places import Places
from cem_fenicsx.parallel import Array

NOTICE = "This is research software, not a medical device. Do not use it for diagnosis or treatment."
WAVEFORM = "Fall of the mean conductivity (%)"
# Where each word stands in an image of a chest seen from the feet, from 0 to 1 across and up.
SIDES = {"front": (0.5, 1.0), "back": (0.5, 0.0), "right": (0.0, 0.5), "left": (1.0, 0.5)}
_FRAMES_FOR_THE_SCALE = 1000


@dataclass(frozen=True, eq=False)
class Report:
    """A recording's images `amounts @ basis` at the pixels `places`. Those of a 3D image cut it at its electrodes.

    Attributes:
        waveform: (n,) the fall of the mean conductivity in per cent, which rises with the air.
        electrodes: (L, 2) their places in m.
    """

    places: Places
    basis: Array
    amounts: np.ndarray
    time: Array
    waveform: Array
    breaths: Breaths | None
    electrodes: Array
    summary: dict[str, Any]

    @classmethod
    def of(
        cls,
        change_map: ChangeMap,
        amounts: np.ndarray,
        time: Array,
        means: Array,
        breaths: Breaths | None,
        summary: dict[str, Any],
    ) -> "Report":
        """The report of the frames that a map has read, whose images have these means."""
        electrodes = change_map.sensitivity.electrodes
        places = Places.pixels(change_map.sensitivity.mesh, electrodes[:, -1].mean())
        basis = change_map.basis(places.points)
        return cls(places, basis, amounts, time, -100 * means, breaths, electrodes[:, :2], summary)

    @property
    def title(self) -> str:
        """The recording's file name."""
        return PurePath(self.summary.get("source", "Changes over time")).name

    @property
    def time_unit(self) -> str:
        """Seconds, or frames if their rate is unknown."""
        return "s" if self.summary["frame_rate"] else "frames"

    @property
    def is_chest(self) -> bool:
        """Whether the sides have names: the body breathes, or its setup is a built-in chest."""
        setup = self.summary.get("setup", {}).get("source", "")
        return self.breaths is not None or PurePath(setup).name.lower().startswith("chest-")

    @property
    def problems(self) -> list[str]:
        """The warnings, after a status that is not good."""
        status = self.summary["status"]
        return [status[0].upper() + status[1:]] * (status != "converged") + self.summary["warnings"]

    @property
    def end_expiration(self) -> tuple[list[float], list[float]]:
        """The times between the breaths, and the waveform's levels there."""
        levels = self.summary["end_expiration"] or {"time": [], "change": []}
        return levels["time"], [-100 * change for change in levels["change"]]

    def image(self, amounts: np.ndarray) -> np.ndarray:
        """The 64 × 64 pixels of Δσ/σ in per cent."""
        return self.places.images(100 * amounts @ self.basis)

    def limit(self) -> float:
        """The end of the frames' colour scale in per cent, which only a few of them pass."""
        frames = self.amounts[
            np.flatnonzero(np.isfinite(self.waveform))[:: 1 + len(self.time) // _FRAMES_FOR_THE_SCALE]
        ]
        peaks = np.abs(frames @ self.basis.astype(np.float32)).max(axis=1, initial=0)
        return max(100 * float(np.quantile(peaks, 0.98)), 1e-3)

    def figures(self) -> list[tuple[str, str]]:
        """The names and the values of the figures."""
        summary, rate = self.summary, self.summary["frame_rate"]
        rows = [("Frames", f"{len(self.time)}" + (f" at {rate:.4g} a second" if rate else ""))]
        rows.append(("Baseline", summary["settings"]["baseline"]))
        if self.breaths is None:
            return [*rows, ("Breaths", "none found")]
        regions, pace = summary["regions"], summary["breaths_per_minute"]
        shares, centre = regions["shares"], regions["centre_of_ventilation"]
        rows += [
            ("Breaths", f"{summary['breaths']}" + (f" at {pace:.1f} a minute" if pace else "")),
            ("Mean tidal fall", f"{-100 * summary['tidal_change']:.2g} %"),
            ("Right : left", f"{100 * shares['right']:.0f} : {100 * shares['left']:.0f}"),
            ("Front : back", f"{100 * shares['front']:.0f} : {100 * shares['back']:.0f}"),
            ("Centre of ventilation, from the right", f"{100 * centre['right_to_left']:.0f} %"),
            ("Centre of ventilation, from the front", f"{100 * centre['front_to_back']:.0f} %"),
            ("Global inhomogeneity index", f"{regions['global_inhomogeneity']:.2f}"),
        ]
        if (trend := summary["end_expiration"]["change_per_minute"]) is not None:
            rows.append(("End-expiratory trend of the waveform", f"{-100 * trend:+.2g} % a minute"))
        return rows
