"""The plan of a run: which frames go to which folders. All input is read and checked here, before any work."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.io.data import Recording, read_data
from cem_fenicsx.io.folders import digest, files_suffix
from cem_fenicsx.io.setup import Setup, for_reference
from cem_fenicsx.io.text import as_unicode
from cem_fenicsx.workflow.output import Output, folders_of


@dataclass(frozen=True, kw_only=True)
class Options:
    """The flags of `cem-fenicsx reconstruct`. `uncertainty` is chosen by the mesh's size unless given."""

    segment: bool = False
    linear: bool = False
    uncertainty: bool | None = None
    pictures: bool = True
    resume: bool = False
    overwrite: bool = False


@dataclass(frozen=True, eq=False)
class PlannedImage:
    """One image to make from (n, P, M) repeats of a frame, with its folder and a hash of all that decides it."""

    folder: Path
    frames: Array
    fingerprint: str


@dataclass(frozen=True, eq=False)
class DataFile:
    """One data file, with the reference's frames on the same protocol.

    Attributes:
        images: The file's one image, or one for each usable frame of a series.
        skipped: Why each other frame of a series is unusable, by its name.
        times: Of each frame in s, or its number from 0 if the file does not tell.
        readings: How the file and the reference were read, in a line each.
        warnings: What their readers found doubtful.
        errors: The errors of the values and of their phases that the file states, or None for each.
    """

    path: Path
    folder: Path
    protocol: Protocol
    reference: Array | None
    images: list[PlannedImage]
    frame_names: tuple[str, ...]
    times: Array
    skipped: dict[str, str]
    readings: tuple[str, ...]
    warnings: tuple[str, ...]
    errors: tuple[Array | None, Array | None] = (None, None)

    @property
    def is_series(self) -> bool:
        """Whether each frame has a folder of its own inside `folder`."""
        return self.images[0].folder != self.folder

    @property
    def output(self) -> Output:
        """The folders that the file's images go to."""
        images = {image.folder: image.fingerprint for image in self.images}
        return Output(self.folder, images, self.frame_names if self.is_series else (), self.path)

    @property
    def key(self) -> str:
        """A text that is equal for the files that can share a model and a calibration."""
        return digest(
            self.protocol.drive, self.protocol.patterns, self.protocol.measurements, self.reference, *self.errors
        )


def plan(
    paths: Sequence[Path], setup: Setup, reference: Path | None, out: Path, *, linear: bool
) -> dict[Path, DataFile | InputError]:
    """Read the files, and give for each one's folder the images to make, or why it cannot be read. Not collective."""
    resting = None if reference is None else read_data(reference, for_reference(setup))
    planned: dict[Path, DataFile | InputError] = {}
    suffix = files_suffix(setup)
    for folder, path in folders_of(paths, out).items():
        try:
            planned[folder] = _plan_file(path, setup, resting, folder, suffix, linear=linear)
        except InputError as error:
            planned[folder] = error
    return planned


def _plan_file(
    path: Path, setup: Setup, resting: Recording | None, folder: Path, suffix: str, *, linear: bool
) -> DataFile:
    recording, references = aligned(read_data(path, setup), resting)
    # The frames' folders are listed in an XML file, which can hold only Unicode.
    frames, names, protocol = recording.frames, tuple(map(as_unicode, recording.frame_names)), recording.protocol
    settings = setup._fingerprint(linear)
    errors = recording.errors, recording.phase_errors
    common = digest(
        settings, protocol.patterns, protocol.measurements, references, *(e for e in errors if e is not None)
    )
    if len(frames) == 1 or setup.data.frames == "repeats":
        images = [PlannedImage(folder, frames, digest(common, frames) + suffix)]
    else:
        usable = (k for k in range(len(frames)) if k not in recording.problems)
        images = [
            PlannedImage(folder / names[k], frames[k : k + 1], digest(common, frames[k]) + suffix) for k in usable
        ]
    skipped = {names[k]: why for k, why in recording.problems.items()}
    times = np.arange(len(frames)) / (recording.frame_rate or 1) if recording.times is None else recording.times
    read = [part for part in (recording, resting) if part is not None]
    readings = tuple(f"{part.source}: {part.reading}" for part in read if part.reading)
    warnings = tuple(f"{part.source}: {warning}" for part in read for warning in part.warnings)
    return DataFile(path, folder, protocol, references, images, names, times, skipped, readings, warnings, errors)


def aligned(recording: Recording, reference: Recording | None) -> tuple[Recording, Array | None]:
    """Both on one protocol: the reference's, which files then share, unless that would lose values."""
    if reference is None:
        return recording, None
    try:
        frames = recording.aligned_to(reference.protocol)
        if np.isfinite(frames).sum() >= np.isfinite(recording.frames).sum():
            return replace(recording, protocol=reference.protocol, frames=frames), reference.frames
    except InputError:
        pass
    return recording, reference.aligned_to(recording.protocol)
