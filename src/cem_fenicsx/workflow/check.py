"""Checks a data file against a setup, and names the line that mends each fault."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count, product
from pathlib import Path

from mpi4py import MPI

import numpy as np

from cem_fenicsx.errors import InputError
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.instrument import diagnosis
from cem_fenicsx.instrument.diagnosis import POOR, misfit
from cem_fenicsx.instrument.frames import Frame
from cem_fenicsx.instrument.homogeneous import drive_exponent, fit_homogeneous
from cem_fenicsx.instrument.redundancy import reciprocity_error
from cem_fenicsx.inverse.robust import ratio
from cem_fenicsx.io.atomic import atomic_path
from cem_fenicsx.io.data import read_data
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.io.setup.tables.data import UNITS
from cem_fenicsx.parallel import Array, on_root, single_threaded_blas
from cem_fenicsx.viz.curves import plot_fit
from cem_fenicsx.workflow.settings import model_of, settings_of

logger = logging.getLogger(__name__)

# From very pure water to brine, in S/m.
_USUAL_CONDUCTIVITY = (1e-4, 10.0)
_BLIND_SPOT = (
    "A homogeneous body cannot show a rotation or a mirroring. Image an object beside electrode 2, and correct "
    "[electrodes] first_angle or clockwise if it appears elsewhere."
)


@dataclass(frozen=True, eq=False)
class Examination:
    """The faults of a frame, each a sentence with its remedy, and the (P, M) homogeneous data nearest to it."""

    findings: list[str]
    nearest: Array


def with_model_signs(frames: Array, model: ForwardModel, setup: Setup) -> Array:
    """The frames, or if the setup says that they are magnitudes, those with a homogeneous body's signs."""
    if not setup.data.magnitudes:
        return frames
    return np.copysign(frames, model.protocol.measure(diagnosis.unit_transfer(model)))


def examine(model: ForwardModel, data: Array, path: Path, setup: Setup, *, objects: bool = False) -> Examination:
    """Look for the usual faults in the (P, M) frame that was read from `path`. Collective.

    With `objects`, whatever large objects could explain is no fault.
    """
    transfer = diagnosis.unit_transfer(model)
    nearest = model.protocol.measure(transfer)
    findings = on_root(model.comm, lambda: _faults(model, data, transfer, path, setup, objects))
    return Examination(findings, nearest * ratio(np.abs(data), np.abs(nearest)))


def _faults(model: ForwardModel, data: Array, transfer: Array, path: Path, setup: Setup, objects: bool) -> list[str]:
    protocol, expected = model.protocol, model.protocol.measure(transfer)
    own, known = misfit(data, expected), np.isfinite(data)
    one_sign = (data[known] >= 0).all() or (data[known] <= 0).all()
    if (
        one_sign
        and min(own, misfit(-data, expected)) > 0.03 + 1.5 * misfit(np.abs(data), np.abs(expected)) < 0.03 + 1.5 * POOR
    ):
        return ["The values are magnitudes without signs. Export signed values, or set [data] magnitudes = true."]
    if misfit(-data, expected) < min(POOR, own):
        return [f"The sign of the values is flipped. Set [data] sign = {-setup.data.sign}."]
    if own > POOR / 2:
        trials = [(misfit(values, other), line) for line, values, other in _rereadings(path, setup, transfer)]
        best, line = min(trials, key=lambda trial: round(trial[0], 6), default=(1.0, ""))
        if best < min(POOR, own / 2):
            return [f"The values are in another order than the setup's. Set {line}."]
    if pairs := diagnosis.swapped_electrodes(protocol, data, transfer):
        channels = np.array(setup.data.channels or range(1, protocol.electrode_count + 1))
        electrodes = np.arange(1, protocol.electrode_count + 1)
        for i, j in reversed(pairs):
            electrodes[[i, j]] = electrodes[[j, i]]
        named = ", ".join(f"{i + 1} and {j + 1}" for i, j in pairs)
        wiring = (np.argsort(electrodes) + 1)[channels - 1].tolist()
        return [f"Electrodes {named} are swapped. Mend the cables, or set [data] channels = {wiring}."]
    findings = []
    if dead := diagnosis.dead_electrodes(protocol, data, transfer, objects=objects):
        listed, numbers = sorted({*setup.dead, *(k + 1 for k in dead)}), ", ".join(str(k + 1) for k in dead)
        subject = f"Electrodes {numbers} are" if len(dead) > 1 else f"Electrode {numbers} is"
        certain = objects or dead == diagnosis.dead_electrodes(protocol, data, transfer, objects=True)
        doubt = "" if certain else ", unless an object lies close by"
        findings.append(f"{subject} dead or badly connected{doubt}. Set [electrodes] dead = {listed}.")
    elif own > (diagnosis.POOR_WITH_OBJECTS if objects else POOR):
        if diagnosis.is_shuffled(data, expected):
            return [
                "The values seem to be in another order than the patterns and measurements, and in no usual one. "
                "Give those as tables in the data's order, or save the data as rows of A, B, M, N, value."
            ]
        return [
            "The values are far from those of a homogeneous body, and no usual fault explains it. "
            "Compare [protocol] and [electrodes] with the instrument, on a frame without objects."
        ]
    return findings + list(_unit_slip(model, ratio(data, expected), setup))


def _rereadings(path: Path, setup: Setup, transfer: Array) -> Iterator[tuple[str, Array, Array]]:
    """For other orders: the lines that choose them, the first frame so read, and its homogeneous values."""
    table, data = setup.protocol_table, setup.data
    named = isinstance(table.patterns, str) and "." not in table.patterns
    pairs = dict.fromkeys(
        [table.patterns, "adjacent", "opposite", *(f"skip-{n}" for n in range(1, 8))] if named else [table.patterns]
    )
    layouts = dict.fromkeys([data.layout, "pattern-rows", "pattern-columns"])
    # A change of the patterns alone, or of the measurements with them.
    protocols = [{"patterns": name, **both} for name in pairs for both in ({}, {"measurements": name})[: 1 + named]]
    orders = dict.fromkeys([table.order, "fixed", "rotating"])
    if sum(file.stat().st_size for file in ([path] if path.is_file() else path.iterdir())) > 2**21:
        protocols = protocols[:1]
    for changes, order, layout in product(protocols, orders, layouts):
        changes = {k: v for k, v in (changes | {"order": order}).items() if v != getattr(table, k)}
        other = replace(setup, protocol_table=replace(table, **changes), data=replace(data, layout=layout))
        lines = [f'[protocol] {key} = "{value}"' for key, value in changes.items()]
        lines += [f'[data] layout = "{layout}"'] * (layout != data.layout)
        try:
            recording = read_data(path, other)
        except InputError:
            continue
        values = Frame.of(recording.frames, recording.protocol, "data").values
        expected = recording.protocol.measure(transfer)
        yield " and ".join(lines), values, expected
        yield " and ".join([*lines, f"[data] sign = {-data.sign}"]), -values, expected


def _unit_slip(model: ForwardModel, gain: float, setup: Setup) -> Iterator[str]:
    conductivity, stated = gain ** drive_exponent(model), setup.body.conductivity
    low, high = (stated / 30, stated * 30) if stated else _USUAL_CONDUCTIVITY
    if low <= conductivity <= high:
        return
    thousands = round(np.log10((stated or np.sqrt(low * high)) / conductivity) / 3)
    lines = []
    for quantity, power in (("current", 1), ("voltage", -1)):
        wanted = setup.units.factor(quantity) * 1000.0 ** (power * thousands)
        names = (name for name, size in UNITS[quantity].items() if thousands and np.isclose(size, wanted, atol=0))
        lines += [f'[units] {quantity} = "{name}"' for name in names][:1]
    yield (
        f"The conductivity comes out as {conductivity:.3g} S/m, "
        + (f"but the setup expects {stated:g}" if stated else "which is unusual")
        + f", so a unit has probably slipped. {'Set ' + ' or '.join(lines) if lines else 'Check [units]'}"
        + f"; or, if the value is right, set [body] conductivity = {conductivity:.2g}."
    )


def check_file(path: Path, setup: Setup, picture: Path | None, comm: MPI.Intracomm = MPI.COMM_WORLD) -> str:
    """Fit a homogeneous body to a file, draw the data against the fit, and return the report. Collective."""
    on_root(comm, lambda: settings_of(setup))
    recording = on_root(comm, lambda: read_data(path, setup))
    names = (Path(f"{path.resolve().stem}-check{f'-{n}' if n > 1 else ''}.png") for n in count(1))
    picture = picture or on_root(comm, lambda: next(name for name in names if not name.exists()))
    with single_threaded_blas():
        model = model_of(setup, setup.build_body(comm), recording.protocol)
        usable = [k for k in range(len(recording.frames)) if k not in recording.problems]
        frames = recording.frames[usable if setup.data.frames == "repeats" else usable[:1]]
        data = Frame.of(with_model_signs(frames, model, setup), model.protocol, "data").values
        found = examine(model, data, path, setup)
        nearest, shape = found.nearest, model.protocol.shape
        lines = [
            f"{path}: {len(usable)} frame(s) of {shape[0]} patterns × {shape[1]} measurements, "
            f"{np.isfinite(data).sum()} values each"
        ]
        if misfit(data, nearest) < POOR:
            fit = fit_homogeneous(model, data)
            nearest, impedance = fit.data, fit.contact_impedance
            lines += [
                f"Homogeneous fit: {fit.conductivity:.4g} S/m, leaving a residual of {100 * fit.residual:.2g} %",
                f"Contact impedance: {impedance.min():.2g} to {impedance.max():.2g} Ω·m², "
                f"highest at electrode {impedance.argmax() + 1}",
            ]
        error = reciprocity_error(model.protocol, data)
    lines.append(
        f"Reciprocity error: {'not measurable with this protocol' if error is None else f'{100 * error:.2g} %'}"
    )
    lines += [f"Frame {recording.frame_names[k]} is unusable: {why}" for k, why in recording.problems.items()]
    lines += [f"FAULT: {finding}" for finding in found.findings] or ["No fault found: the data fit the setup."]

    def draw() -> str:
        try:
            with atomic_path(picture) as temporary:
                plot_fit(
                    data,
                    nearest,
                    unit="V" if model.protocol.drive == "current" else "A",
                    path=temporary,
                    title=path.name,
                )
        except OSError as failure:
            return f"The plot cannot be written to {picture} ({failure.strerror}). Name a place with --out."
        return f"Data against fit: {picture}"

    return "\n".join([*lines, _BLIND_SPOT, on_root(comm, draw)])
