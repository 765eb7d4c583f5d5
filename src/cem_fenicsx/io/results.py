"""The files of a result. Serial."""

import json
import tempfile
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cem_fenicsx.arrays import Array, MeshArrays
from cem_fenicsx.errors import InputError, require
from cem_fenicsx.imaging.estimate import MOST_ALTERNATIVES
from cem_fenicsx.imaging.surfaces import Surfaces
from cem_fenicsx.io.atomic import atomic_path
from cem_fenicsx.io.objects import label_of
from cem_fenicsx.io.text import decode, read_bytes
from cem_fenicsx.io.vtu import read_vtu, write_vtp, write_vtu
from cem_fenicsx.runtime.limits import MAX_DATA_FILE_BYTES

FORMAT_VERSION = 1
SUMMARY, FIELDS, ARRAYS, SEGMENTATION = "summary.json", "conductivity.vtu", "arrays.npz", "segmentation.npy"
PICTURE, UNCERTAINTY_PICTURE, FIT_PICTURE = "conductivity.png", "uncertainty.png", "fit.png"
SERIES, ANIMATION, CHECKPOINT = "series.pvd", "series.gif", "checkpoint.npz"
OBJECTS, SUSCEPTIVITY_PICTURE = "objects.vtp", "susceptivity.png"
TABLE, CURVES, IMAGES = "series.csv", "series.png", "conductivity.npy"
_OUTLINE = "outline_"
SPECTRUM_PICTURE = "spectrum.png"
ALTERNATIVE_PICTURES = tuple(f"alternative_{k + 1}.png" for k in range(MOST_ALTERNATIVES))
_PICTURES = PICTURE, SUSCEPTIVITY_PICTURE, UNCERTAINTY_PICTURE, FIT_PICTURE, SPECTRUM_PICTURE
_OF_SERIES = SERIES, ANIMATION, TABLE, CURVES, IMAGES
FILES = (SUMMARY, FIELDS, ARRAYS, SEGMENTATION, OBJECTS, *_PICTURES, *ALTERNATIVE_PICTURES, *_OF_SERIES)


@dataclass(frozen=True, eq=False)
class Stored:
    """A result as serial arrays: nodal `fields` on `mesh`, the electrodes, (P, M) data and fit, and outlines.

    Each of the `alternatives` is a nodal conductivity and its outlines.
    """

    mesh: MeshArrays
    fields: dict[str, Array]
    electrodes: MeshArrays | None
    data: Array
    fit: Array
    surfaces: Surfaces | None = None
    alternatives: tuple[tuple[Array, Surfaces], ...] = ()

    @property
    def outlined(self) -> bool:
        """Whether the image consists of fitted outlines, and not of pixels."""
        return self.surfaces is not None and len(self.surfaces.values) > 0


def check_free(folder: Path, remedy: str, names: tuple[str, ...] = FILES) -> None:
    """Refuse a folder that holds a result, or that cannot be one."""
    for name in names:
        require(not (folder / name).exists(), f"{folder}: this already holds {name}. {remedy}")


def make_folder(folder: Path) -> None:
    """Create a folder, and prove that files can be written in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"{folder}: results cannot be written here ({error.strerror}). Name another folder.") from None


def write_arrays(folder: Path, stored: Stored) -> None:
    """Write the fields and the arrays."""
    write_vtu(folder / FIELDS, stored.mesh, stored.fields)
    arrays: dict[str, Any] = {"format_version": FORMAT_VERSION, "data": stored.data, "fit": stored.fit}
    if stored.electrodes is not None:
        arrays["electrode_corners"] = stored.electrodes.points[stored.electrodes.electrode_facets]
        arrays["electrode_numbers"] = stored.electrodes.electrode_tags
    if stored.surfaces is not None:
        arrays |= {_OUTLINE + name: values for name, values in vars(stored.surfaces).items()}
    for number, (image, surfaces) in enumerate(stored.alternatives, start=1):
        arrays |= {f"alternative_{number}_{name}": v for name, v in (vars(surfaces) | {"conductivity": image}).items()}
    with atomic_path(folder / ARRAYS) as path:
        np.savez_compressed(path, **arrays)


def write_objects(folder: Path, surfaces: Surfaces, objects: list[dict[str, Any]]) -> None:
    """Write the outlines, with each facet's object from 1, its label, and its conductivity or NaN."""
    columns = {
        "object": np.arange(1, len(objects) + 1),
        "label": np.array([label_of(entry) for entry in objects]),
        "conductivity": np.array([entry["conductivity"] for entry in objects], dtype=float),
    }
    if "susceptivity" in next(iter(objects), ()):
        columns["susceptivity"] = np.array([entry["susceptivity"] for entry in objects], dtype=float)
    write_vtp(folder / OBJECTS, surfaces.points, surfaces.facets, {k: v[surfaces.objects] for k, v in columns.items()})


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    """Write strict JSON, in which a number that is not finite becomes null."""
    plain = json.loads(json.dumps(summary, default=_plain), parse_constant=lambda _: None)
    with atomic_path(folder / SUMMARY) as path:
        path.write_text(json.dumps({"format_version": FORMAT_VERSION} | plain, indent=1) + "\n", encoding="utf-8")


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else repr(value)


def check_version(path: Path, version: Any, known: int) -> None:
    """Refuse a file from a later release."""
    require(
        version == known,
        f"{path}: its format_version is {version}, but this cem-fenicsx reads {known}. Upgrade the package.",
    )


def read_summary(folder: Path) -> dict[str, Any]:
    """The summary of a finished result."""
    path = folder / SUMMARY
    try:
        summary = json.loads(decode(read_bytes(path, MAX_DATA_FILE_BYTES)) or "")
        check_version(path, summary["format_version"], FORMAT_VERSION)
        require("frequencies" not in summary, f"{folder}: this is a sweep. Open the folder of one of its frequencies.")
        require("breaths" not in summary, f"{folder}: this is a result of `monitor`. Open changes.npz with numpy.load.")
        summary["status"], summary["objective"], summary["background"]
    except (json.JSONDecodeError, KeyError, TypeError):
        raise InputError(f"{path}: this is damaged, or no summary of a result. Reconstruct again.") from None
    return summary


def is_segmented(folder: Path) -> bool:
    """Whether a finished result has labels: of its pixels in 2D, or of its nodes in 3D."""
    return (folder / SEGMENTATION).exists() or "label" in read_vtu(folder / FIELDS)[1]


def read_npz(path: Path) -> dict[str, np.ndarray]:
    """The arrays of one of the package's own archives."""
    try:
        with np.load(path, allow_pickle=False) as archive:
            return dict(archive)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: this is missing or damaged ({error}). Reconstruct again.") from None


def read_arrays(folder: Path) -> Stored:
    """The inverse of `write_arrays`."""
    (mesh, fields), arrays = read_vtu(folder / FIELDS), read_npz(folder / ARRAYS)
    require("conductivity" in fields, f'{folder / FIELDS}: it has no array "conductivity". Reconstruct again.')
    electrodes = None
    if "electrode_corners" in arrays:
        corners = arrays["electrode_corners"]
        points, facets = np.unique(corners.reshape(-1, corners.shape[2]), axis=0, return_inverse=True)
        electrodes = MeshArrays(
            points, np.empty(0, int), facets.reshape(corners.shape[:2]), arrays["electrode_numbers"]
        )

    def named(prefix: str) -> dict[str, np.ndarray]:
        return {name.removeprefix(prefix): values for name, values in arrays.items() if name.startswith(prefix)}

    surfaces = Surfaces(**parts) if (parts := named(_OUTLINE)) else None
    others = filter(None, (named(f"alternative_{k + 1}_") for k in range(MOST_ALTERNATIVES)))
    alternatives = tuple((other.pop("conductivity"), Surfaces(**other)) for other in others)
    return Stored(mesh, fields, electrodes, arrays["data"], arrays["fit"], surfaces, alternatives)
