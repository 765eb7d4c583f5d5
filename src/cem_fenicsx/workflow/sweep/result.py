"""The images and the spectra of a sweep, and their files."""

import os
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cem_fenicsx.inverse.verdict import UNTRUSTED
from cem_fenicsx.io import results as files
from cem_fenicsx.io.atomic import atomic_path
from cem_fenicsx.runtime.parallel import on_root
from cem_fenicsx.viz.curves import plot_spectra
from cem_fenicsx.viz.renderer import draw
from cem_fenicsx.workflow.output import saving
from cem_fenicsx.workflow.result import Result
from cem_fenicsx.workflow.sweep.spectra import spectra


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
