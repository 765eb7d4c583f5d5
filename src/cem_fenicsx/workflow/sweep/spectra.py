"""Follows the objects through the images of a sweep."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from cem_fenicsx.imaging.objects.outline import BALL
from cem_fenicsx.runtime.parallel import global_sum
from cem_fenicsx.workflow.result import Result

# A mean is taken within this share of an object's radius, where its blurred edge does not count.
_CORE = 0.6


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
