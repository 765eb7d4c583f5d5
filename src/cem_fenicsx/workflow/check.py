"""The command `check`: fits a homogeneous body to a data file, and reports what is wrong with the file or the setup."""

from itertools import count
from pathlib import Path

from mpi4py import MPI

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.imaging.causes import misplaced_electrodes
from cem_fenicsx.instrument.calibration import BackgroundFit, fit_background
from cem_fenicsx.instrument.faults import POOR_WITH_OBJECTS, misfit, overloads
from cem_fenicsx.instrument.frames import Frame
from cem_fenicsx.instrument.reciprocity import reciprocity_error
from cem_fenicsx.instrument.tall import tall_body
from cem_fenicsx.inverse.robust import ratio
from cem_fenicsx.inverse.verdict import Finding
from cem_fenicsx.io.atomic import atomic_path
from cem_fenicsx.io.data import read_data
from cem_fenicsx.io.objects import RESISTIVITY_UNITS
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.runtime.parallel import on_root, single_threaded_blas
from cem_fenicsx.viz.curves import plot_fit
from cem_fenicsx.workflow.setups import (
    conductivity_unit,
    experiment_of,
    model_of,
    settings_of,
    source_of,
    unused_settings,
)

# Water leaves up to 11 % of its norm on the instruments that have been tried, and breaks reciprocity by as much.
_FITS, _RECIPROCAL = 0.12, 0.2
_MOST_FRAMES_NAMED = 20
# The settings that bear on the examination. A stated noise decides what counts as a fault.
_USED = ("absolute", "relative", "covariance", "units")
_BLIND_SPOT = (
    "A homogeneous body cannot show a rotation or a mirroring. Image an object beside electrode 2, and correct "
    "[electrodes] first_angle or clockwise if it appears elsewhere."
)


def names_a_fault(report: str) -> bool:
    """Whether a report of `check_file` holds a fault."""
    return "\nFAULT: " in report


def check_file(path: Path, setup: Setup, picture: Path | None, comm: MPI.Intracomm = MPI.COMM_WORLD) -> str:
    """Examine every frame of a file, fit a homogeneous body to the first sound one, and report. Collective."""
    settings = on_root(comm, lambda: settings_of(setup))
    recording = on_root(comm, lambda: read_data(path, setup))
    names = (Path(f"{path.resolve().stem}-check{f'-{n}' if n > 1 else ''}.png") for n in count(1))
    picture = picture or on_root(comm, lambda: next(name for name in names if not name.exists()))
    with single_threaded_blas():
        model = model_of(setup, setup.build_body(comm), recording.protocol)
        experiment, repeats = experiment_of(setup, settings, model, None), setup.data.frames == "repeats"
        usable = [k for k in range(len(recording.frames)) if k not in recording.problems]
        spoilt = {usable[k]: why for k, why in experiment.spoilt(recording.frames[usable], repeats=repeats).items()}
        sound = [k for k in usable if k not in spoilt]
        frames, expected = recording.frames[sound if repeats else sound[:1]], experiment.examiner.expected
        examined = experiment.refer_to(frames, source_of(path, setup))
        data = Frame.of(examined.frames, model.protocol, "data").values
        nearest = expected * ratio(np.abs(data), np.abs(expected))
        near = misfit(data, nearest) < POOR_WITH_OBJECTS and ratio(data, nearest) > 0
        fit = fit_background(model, data) if near else None
        # The plot and the error of reciprocity show the values that are left out too.
        measured = Frame.of(experiment.examiner.signed(frames), model.protocol, "data").values
        measured = np.where(overloads(measured), np.nan, measured) if len(frames) == 1 else data
        error, tall = reciprocity_error(model.protocol, measured), tall_body(model, data, expected)
        doubts = [f for f in examined.findings if f.kind == "gross"] + [f for f in tall if not f.fault]
        faults = [f.text for f in (*examined.findings, *tall) if f.kind != "object" and f not in doubts]
        misplaced = misplaced_electrodes(model, examined.frames, settings) if fit is not None and not faults else None

    gains, fixed = settings.calibration.correction == "ratio", settings.calibration.electrodes == "fixed"
    if not faults and error is not None and error > _RECIPROCAL and not (settings.noise.given or gains):
        faults = ["Some values are gross errors, since they break reciprocity. Look for them in the plot."]
    found = next((finding for finding in examined.findings if finding.kind == "object"), None)
    unusable = sorted((recording.problems | spoilt).items())
    faults += [f"Frame {recording.frame_names[k]} is unusable: {why}" for k, why in unusable[:_MOST_FRAMES_NAMED]]
    if len(unusable) > _MOST_FRAMES_NAMED:
        faults.append(f"{len(unusable) - _MOST_FRAMES_NAMED} more frames are unusable.")
    shape, flat = model.protocol.shape, not model.body.tall
    lines = [
        f"{path}: {len(usable)} frame(s) of {shape[0]} patterns × {shape[1]} measurements, "
        f"{np.isfinite(data).sum()} values each",
        recording.reading,
        *(f"Warning: {warning}" for warning in (*recording.warnings, *(doubt.text for doubt in doubts))),
        *_fit_lines(model, fit, resistivity=setup.units.image == "resistivity"),
        misplaced,
        f"Reciprocity error: {'not measurable with this protocol' if error is None else f'{100 * error:.3g} %'}",
        *([f"FAULT: {fault}" for fault in faults] or [_without_fault(fit, found, flat=flat)]),
        _BLIND_SPOT,
        *unused_settings(setup, "`check`", [*_USED, *["correction"] * gains, *["electrodes"] * fixed]),
        on_root(comm, lambda: _draw(measured, fit.data if fit else nearest, model, picture, path.name)),
    ]
    return "\n".join(filter(None, lines))


def _fit_lines(model: ForwardModel, fit: BackgroundFit | None, *, resistivity: bool) -> list[str]:
    if fit is None:
        return []
    impedance, unit = fit.contact_impedance, conductivity_unit(model)
    sheet = " (of a sheet, since [body] gives no depth)" if unit == "S" else ""
    value = f"{1 / fit.conductivity:.4g} {RESISTIVITY_UNITS[unit]}" if resistivity else f"{fit.conductivity:.4g} {unit}"
    return [
        f"Homogeneous fit: {value}{sheet}, leaving a residual of {100 * fit.residual:.3g} %",
        f"Contact impedance: {impedance.min():.2g} to {impedance.max():.2g} Ω·m², "
        f"highest at electrode {impedance.argmax() + 1}",
    ][: 1 + model.body.has_contacts]


def _without_fault(fit: BackgroundFit | None, found: Finding | None, *, flat: bool) -> str:
    """What can be said of a frame that shows no fault."""
    if found is not None:
        return f"No fault shows in the readings, but the body is not homogeneous. {found.text}"
    if fit is not None and fit.residual <= _FITS:
        return "No fault found: the data fit the setup."
    return (
        "No fault shows in the readings, but a homogeneous body explains them poorly. Either the body holds objects, "
        "or [body] and [electrodes] describe it badly."
        + " A tank that is deeper than its electrodes needs a 3D shape."
        * flat
    )


def _draw(data: Array, fit: Array, model: ForwardModel, picture: Path, title: str) -> str:
    try:
        with atomic_path(picture) as temporary:
            plot_fit(data, fit, unit="V" if model.protocol.drive == "current" else "A", path=temporary, title=title)
    except OSError as failure:
        return f"The plot cannot be written to {picture} ({failure.strerror}). Name a place with --out."
    return f"Data against fit: {picture}"
