"""The plan of a sweep: which data and which reference belong to each frequency. Serial."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError, require
from cem_fenicsx.io.data import Recording, read_data
from cem_fenicsx.io.data.recording import SweepError
from cem_fenicsx.io.setup import Setup, for_reference
from cem_fenicsx.workflow.output import folders_of
from cem_fenicsx.workflow.reconstruct.plan import aligned
from cem_fenicsx.workflow.sweep.result import folder_name

# Frequencies that differ by less than this share are the same, as for `[data] frequency`.
_SAME = 0.01
# All that may belong to the number before Hz: other digits, the number in any spelling, and a prefix.
_IN_NAME = re.compile(
    r"(?:(\d+)[ _-])?((?:\d[\d.,]*(?:[pPkKM]\d+|[eE][-+]?\d+)?)|(?<![^\W_])[.,]\d+)[ _-]?([kKM]?)[hH][zZ]"
)
_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6}


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `cem-fenicsx sweep`."""

    data: Sequence[Path]
    out: Path
    frequencies: Sequence[float] | None = None
    reference: Sequence[Path] | None = None
    reference_frequency: float | None = None
    pictures: bool = True
    resume: bool = False
    overwrite: bool = False

    @property
    def folder(self) -> Path:
        """The folder that holds one result for each frequency."""
        return next(iter(folders_of(self.data, self.out))) if len(self.data) == 1 else self.out / "sweep"


@dataclass(frozen=True, eq=False)
class PlannedFrequency:
    """One image: its `frequency` in Hz, the `recording`, and the frames and the file of its reference, if any."""

    frequency: float
    recording: Recording
    reference: Array | None
    reference_source: Path | None

    @property
    def name(self) -> str:
        """The name of the image's folder."""
        return folder_name(self.frequency)


def frequencies_in(path: Path, setup: Setup) -> tuple[float, ...]:
    """The frequencies in Hz of a file that holds several, and else none."""
    try:
        read_data(path, _at(setup, None))
    except InputError as error:
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, SweepError):
            cause = cause.__cause__ or cause.__context__
        if cause is None:
            raise
        known = sorted(cause.frequencies)
        return tuple(f for f, before in zip(known, [0.0, *known], strict=False) if f > (1 + _SAME) * before)
    return ()


def plan(request: Request, setup: Setup) -> list[PlannedFrequency]:
    """Read all files, and give the images to make from the lowest frequency up."""
    require(
        not (request.reference and request.reference_frequency), "Pass --reference or --reference-frequency, not both."
    )
    data = _read(request.data, request.frequencies, setup)
    require(len(data) > 1, f"{request.data[0]}: one frequency is no sweep. Use `cem-fenicsx reconstruct`.")
    references: dict[float, Recording] = {}
    resting = for_reference(setup)
    if request.reference_frequency is not None:
        chosen = data.pop(_nearest(data, request.reference_frequency, "--reference-frequency"))
        references = dict.fromkeys(data, chosen)
    elif request.reference and len(request.reference) == 1 and not frequencies_in(request.reference[0], resting):
        references = dict.fromkeys(data, read_data(request.reference[0], _at(resting, None)))
    elif request.reference:
        stored = _read(request.reference, request.frequencies, resting)
        references = {frequency: stored[_nearest(stored, frequency, "--reference")] for frequency in data}
    steps = []
    for frequency, recording in sorted(data.items()):
        require(
            len(recording.frames) == 1 or setup.data.frames == "repeats",
            f"{recording.source}: it holds {len(recording.frames)} frames, and a sweep takes one scene. "
            'Set [data] frames = "repeats" to average them, or [data] frequency to image them as a series.',
        )
        rest = references.get(frequency)
        steps.append(
            PlannedFrequency(frequency, *aligned(recording, rest), None if rest is None else Path(rest.source))
        )
    return steps


def _at(setup: Setup, frequency: float | None) -> Setup:
    """The setup for one frequency. Unless it names a part of complex values, a sweep takes both."""
    part = setup.data.complex_part or (None if setup.data.magnitudes else "both")
    return replace(setup, data=replace(setup.data, frequency=frequency, complex_part=part))


def _read(paths: Sequence[Path], stated: Sequence[float] | None, setup: Setup) -> dict[float, Recording]:
    if len(paths) == 1 and (held := frequencies_in(paths[0], setup)):
        known = dict.fromkeys(held)
        wanted = [_nearest(known, frequency, "--frequencies") for frequency in stated] if stated else held
        return {frequency: read_data(paths[0], _at(setup, frequency)) for frequency in wanted}
    frequencies = stated or named_frequencies(paths)
    require(
        len(frequencies) == len(paths), f"--frequencies gives {len(frequencies)} for {len(paths)} files. Give one each."
    )
    require(all(0 < f < np.inf for f in frequencies), "The frequencies must be positive. Correct --frequencies.")
    order = np.sort(frequencies)
    for lower in order[:-1][order[1:] < (1 + _SAME) * order[:-1]]:
        raise InputError(f"Two files are at {lower:g} Hz. Give one for each frequency.")
    return {f: read_data(path, _at(setup, None)) for f, path in zip(frequencies, paths, strict=True)}


def named_frequencies(paths: Sequence[Path]) -> list[float]:
    """The frequency in Hz that each file's name tells beyond doubt, as in 10kHz, 2,5kHz, 0p5MHz, 2k5Hz or 1e4Hz."""
    names = [_IN_NAME.findall(path.name) for path in paths]
    # In 2_5kHz, the 2 may be a run's number or the whole part. No fraction ends in 0, and no whole part begins with it.
    parts = [found[0] for found in names if found]
    one_run = len({before for before, _, _ in parts}) == 1 and any(number.endswith("0") for _, number, _ in parts)
    frequencies = []
    for path, found in zip(paths, names, strict=True):
        before, number, prefix = found[0] if len(found) == 1 else ("", "", "")
        counter = one_run or not re.fullmatch(r"0|[1-9]\d{0,2}", before) or re.search(r"\d-\d\d-" + before, path.name)
        grouped = re.fullmatch(r"[1-9]\d{0,2},\d{3}" if prefix else r"[1-9]\d{0,2}[.,]\d{3}", number)
        plain = re.fullmatch(r"(\d*)(?:([.,pP]|[kKM](?!.*[eE]))(\d+))?([eE][-+]?\d+)?", number)
        clear = (counter or not number.isdecimal()) and not grouped and not (before and re.fullmatch(r"0\d\d", number))
        if not (number and plain and clear) or (prefix and plain[2] in _PREFIXES):
            raise InputError(f"{path}: its name does not tell its frequency, as 2.5kHz would. Pass --frequencies.")
        whole, mark, fraction, exponent = plain.groups("")
        frequencies.append(float(f"{whole}.{fraction}{exponent}") * _PREFIXES.get(mark, 1.0) * _PREFIXES[prefix])
    return frequencies


def _nearest(known: dict[float, Recording] | dict[float, None], wanted: float, flag: str) -> float:
    nearest = min(known, key=lambda frequency: abs(frequency - wanted))
    listed = ", ".join(f"{frequency:g}" for frequency in sorted(known))
    require(abs(nearest - wanted) <= _SAME * nearest, f"{flag}: there are no data at {wanted:g} Hz, only at {listed}.")
    return nearest
