"""The images of a sweep, the spectra of their objects, and their files."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from cem_fenicsx.imaging.objects.outline import BALL
from cem_fenicsx.inverse.verdict import UNTRUSTED
from cem_fenicsx.io import results as files
from cem_fenicsx.io.atomic import atomic_path
from cem_fenicsx.runtime.parallel import global_sum, on_root
from cem_fenicsx.viz.curves import plot_spectra
from cem_fenicsx.viz.renderer import draw
from cem_fenicsx.workflow.output import saving
from cem_fenicsx.workflow.result import Result

# A mean is taken within this share of an object's radius, where its blurred edge does not count.
_CORE = 0.6


@dataclass(frozen=True, eq=False)
class Sweep:
    """An image at each of several frequencies, and the spectrum of each object.

    Attributes:
        results: The `Result` at each frequency in Hz, from the lowest up.
        summary: The dictionary that `summary.json` holds: `status`, `warnings`, the `frequencies`, and for the
            `background` and each of the `objects` the lists `conductivity` and `susceptivity` at those frequencies.
            Images that are not to be trusted stay out of these lists, unless all are so.
    """

    results: dict[float, Result] = field(repr=False)
    summary: dict[str, Any]

    def save(self, folder: str | os.PathLike[str], *, pictures: bool = True, overwrite: bool = False) -> None:
        """Write the folder that the command `sweep` writes. An earlier result needs `overwrite`. Collective."""
        folder, comm = Path(folder), next(iter(self.results.values())).conductivity.function_space.mesh.comm
        with saving(folder, comm, overwrite=overwrite):
            for frequency, result in self.results.items():
                result.save(folder / folder_name(frequency), pictures=pictures, overwrite=True)
            on_root(comm, partial(write_spectra, folder, self.summary, pictures=pictures))


def folder_name(frequency: float) -> str:
    """The name of the folder of the image at a frequency in Hz."""
    return f"{np.format_float_positional(frequency, 6, fractional=False, trim='-')}Hz"


def sweep_of(results: dict[float, Result], reference_frequency: float | None) -> Sweep:
    """Follow the objects through the results, which are in the order of their frequencies. Collective."""
    kept = {f: result for f, result in results.items() if not result.status.startswith(UNTRUSTED)} or results
    doubts = (f"{result.status} (at {f:g} Hz)" for f, result in results.items() if not result.converged)
    summary = {
        "status": next(doubts, "converged"),
        "warnings": list(dict.fromkeys(warning for result in results.values() for warning in result.warnings)),
        "frames": {folder_name(f): result.status for f, result in results.items()},
        "frequencies": list(kept),
        "reference_frequency": reference_frequency,
        "conductivity_unit": next(iter(results.values())).summary["conductivity_unit"],
        "background": {
            "conductivity": [result.background for result in kept.values()],
            "susceptivity": [result.summary.get("background_susceptivity") for result in kept.values()],
        },
        "objects": spectra(list(kept.values())),
    }
    return Sweep(results, summary)


def write_spectra(folder: Path, summary: dict[str, Any], *, pictures: bool) -> None:
    """Finish the folder of a sweep whose images are written. Serial."""
    if pictures:
        with atomic_path(folder / files.SPECTRUM_PICTURE) as path:
            draw(partial(plot_spectra, summary, path, folder.absolute().name))
    files.write_summary(folder, summary)


def spectra(results: Sequence[Result]) -> list[dict[str, Any]]:
    """Every object that any image shows, with lists of its values in all of them. Collective.

    Where an image has outlined the object, the values and their ranges are those of its table, in which a value is
    None if the data give only a bound. Elsewhere the values are the image's mean over the object's core, and the ends
    of the ranges are None. `found` tells which images list the object.
    """
    tracks: list[dict[int, dict[str, Any]]] = []
    for index, result in enumerate(results):
        for entry in result.objects:
            near = (t for t in tracks if index not in t and _overlap(next(reversed(t.values())), entry))
            if (track := next(near, None)) is None:
                tracks.append(track := {})
            track[index] = entry
    return [_spectrum(track, results) for track in tracks]


def _radius(size: float, dimension: int) -> float:
    return (size / BALL[dimension]) ** (1 / dimension)


def _overlap(one: dict[str, Any], other: dict[str, Any]) -> bool:
    distance = np.linalg.norm(np.subtract(one["centre"], other["centre"]))
    return bool(distance < _radius(max(one["size"], other["size"]), len(one["centre"])))


def _core(space: fem.FunctionSpace, centre: np.ndarray, size: float) -> np.ndarray:
    """This rank's nodes in the core of an object. Results that were read from files each have a space of their own."""
    comm, owned = space.mesh.comm, space.dofmap.index_map.size_local
    distances = np.linalg.norm(space.tabulate_dof_coordinates()[:owned, : len(centre)] - centre, axis=1)
    reach = max(_CORE * _radius(size, len(centre)), min(comm.allgather(distances.min(initial=np.inf))))
    return np.flatnonzero(distances <= reach)


def _spectrum(track: dict[int, dict[str, Any]], results: Sequence[Result]) -> dict[str, Any]:
    centre, size = (np.median([entry[key] for entry in track.values()], axis=0) for key in ("centre", "size"))

    def value_and_range(index: int, name: str) -> tuple[float | None, list[float | None]]:
        result = results[index]
        if (function := getattr(result, name)) is None:
            return None, [None, None]
        if index in track and result.summary["prior"].get("kind") == "objects":
            return track[index][name], track[index][f"{name}_range"]
        core = _core(function.function_space, centre, float(size))
        total, count = global_sum(function.function_space.mesh.comm, [function.x.array[core].sum(), len(core)])
        return float(total / count), [None, None]

    spectrum = {"centre": centre.tolist(), "size": float(size), "found": [k in track for k in range(len(results))]}
    for name in ("conductivity", "susceptivity"):
        pairs = [value_and_range(k, name) for k in range(len(results))]
        spectrum[name], spectrum[f"{name}_range"] = map(list, zip(*pairs, strict=True))
    return spectrum
