"""How every command names, claims, writes and resumes the folders of its results.

A command lists its `Output`s, and works inside `writing`. It calls `begin` on each before the first write, skips the
images that are finished, and calls `end` after the summary.
"""

import errno
import logging
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from cem_fenicsx.errors import InputError, SolverError, require
from cem_fenicsx.inverse.verdict import FAILED
from cem_fenicsx.io import folders
from cem_fenicsx.io import results as files
from cem_fenicsx.io.folders import claimed, digest, same_run
from cem_fenicsx.runtime.parallel import on_root

logger = logging.getLogger(__name__)

_REMEDY = "Pass --resume to go on with it, --overwrite to replace it, or another --out."
_OTHER = "this is of other data, mesh or settings. Pass --overwrite, or another --out."


@dataclass(frozen=True, eq=False)
class Output:
    """A folder that a run fills. Its methods are serial.

    Attributes:
        images: The fingerprint of each image by its folder, which is `folder` itself or one inside it.
        frames: The names of all the folders inside, with those of frames that get no image.
        source: The data file, if there is only one.
        names: The files that such a result may have.
        remedy: What to do about an earlier result.
    """

    folder: Path
    images: Mapping[Path, str]
    frames: tuple[str, ...] = ()
    source: Path | None = None
    names: tuple[str, ...] = files.FILES
    remedy: str = _REMEDY

    @property
    def fingerprint(self) -> str:
        """A hash of all that decides the images."""
        return digest(*self.images.values())

    def finished(self, *, resume: bool, overwrite: bool, segment: bool) -> dict[Path, str]:
        """The status of each image that a resumed run has done already. Results that are in the way are refused."""
        own = {self.folder, *self.images}
        for folder in sorted(own):
            require(
                folder.is_dir() or not folder.exists(),
                f"{folder}: a file has this folder's name. Move it, or use another --out.",
            )
        if overwrite:
            return {}
        held, summary = {*own, *folders.frame_folders(self.folder)}, folders.summary_of(self.folder)
        if not resume:
            remedy, earlier = self.remedy, summary.get("source")
            if self.source and isinstance(earlier, str) and Path(earlier).resolve() != self.source.resolve():
                remedy = f"It is the result of {earlier}, so pass another --out, or --overwrite to give that up."
            for folder in sorted(held):
                files.check_free(folder, remedy, (*self.names, files.CHECKPOINT))
            return {}
        # What is left of an earlier result was given up when this run began to overwrite it.
        taken_over = folders.unfinished_run(self.folder) == self.fingerprint
        require(taken_over or not self.frames or not summary or "frames" in summary, f"{self.folder}: {_OTHER}")
        for folder in sorted(held - own - {self.folder / name for name in self.frames}):
            require(taken_over or not (folder / files.SUMMARY).exists(), f"{folder}: {_OTHER}")
        statuses = {folder: self._status(folder, segment=segment, taken_over=taken_over) for folder in self.images}
        return {folder: status for folder, status in statuses.items() if status is not None}

    def _status(self, folder: Path, *, segment: bool, taken_over: bool) -> str | None:
        if not (folder / files.SUMMARY).exists() or (folder / files.CHECKPOINT).exists():
            return None
        summary = folders.summary_of(folder)
        require("status" in summary, f"{folder / files.SUMMARY}: this is damaged. Pass --overwrite, or another --out.")
        files.check_version(folder / files.SUMMARY, summary["format_version"], files.FORMAT_VERSION)
        same = same_run(summary.get("fingerprint"), self.images[folder])
        require(same or taken_over, f"{folder}: {_OTHER}")
        complete = same and (not segment or files.is_segmented(folder))
        require(
            complete or taken_over,
            f"{folder}: this was finished without --segment. Pass --overwrite, or another --out.",
        )
        return summary["status"] if complete else None

    def begin(self, finished: Collection[Path], *, overwrite: bool) -> None:
        """Mark the folder as this run's, so that `--resume` goes on from any moment after this.

        A single image's earlier result stays whole until the new one is saved. Those of a series go now.
        """
        if not (self.frames or (overwrite and self.folder.exists())):
            return
        files.make_folder(self.folder)
        if overwrite:
            for folder in {self.folder, *self.images}:
                (folder / files.CHECKPOINT).unlink(missing_ok=True)
        folders.mark_unfinished(self.folder, self.fingerprint, self.frames)
        if self.frames:
            begun = (folder for folder in self.images if folder in finished or (folder / files.CHECKPOINT).exists())
            folders.clear(self.folder, keep={folder.name for folder in begun})

    def end(self) -> None:
        """Mark the folder as whole."""
        (self.folder / folders.UNFINISHED).unlink(missing_ok=True)


@contextmanager
def writing(
    outputs: Sequence[Output], comm: MPI.Comm, *, resume: bool, overwrite: bool, segment: bool = False
) -> Iterator[dict[Path, str]]:
    """Claim the folders for the block, and yield the status of each image that is finished already. Collective."""
    require(not (resume and overwrite), "Pass --resume or --overwrite, not both.")

    def finished() -> dict[Path, str]:
        statuses: dict[Path, str] = {}
        for output in outputs:
            statuses |= output.finished(resume=resume, overwrite=overwrite, segment=segment)
        for parent in {output.folder.parent for output in outputs}:
            files.make_folder(parent)
        return statuses

    with claimed((output.folder for output in outputs), comm):
        yield on_root(comm, finished)


@contextmanager
def saving(
    folder: Path, comm: MPI.Comm, *, overwrite: bool, names: tuple[str, ...] = files.FILES, keep: Collection[str] = ()
) -> Iterator[None]:
    """Claim a folder for a result's `save`, and clear it of the files `names` and of all frames but those to `keep`."""

    def make_room() -> None:
        for path in () if overwrite else (folder, *folders.frame_folders(folder)):
            files.check_free(path, "Name another folder, or pass overwrite=True.", names)
        files.make_folder(folder)
        folders.clear(folder, names=names, keep=keep)

    with claimed([folder], comm):
        on_root(comm, make_room)
        yield


def folders_of(paths: Sequence[Path], out: Path) -> dict[Path, Path]:
    """Each distinct data file by the folder of its result, which has the file's name without its ending.

    Files that share that name get their folder's name or their ending too, or else a number. Not collective.
    """
    paths = list({path.resolve(): path for path in paths}.values())
    full = [path.resolve() if not path.stem.strip(".") else path.absolute() for path in paths]
    # A folder has no ending, and neither has a name such as "run 10.00.05".
    stems = [path.name if path.is_dir() or not any(map(str.isalpha, path.suffix)) else path.stem for path in full]
    names = stems
    for distinct in (
        lambda k: f"{full[k].parent.name}-{stems[k]}",
        lambda k: f"{full[k].parent.name}-{stems[k]}-{full[k].suffix.lstrip('.')}",
        lambda k: f"{k + 1}-{full[k].parent.name}-{stems[k]}",
    ):
        # Some file systems ignore case.
        counts = Counter(name.lower() for name in names)
        names = [distinct(k) if counts[name.lower()] > 1 else name for k, name in enumerate(names)]
    return {out / name: path for name, path in zip(names, paths, strict=True)}


@contextmanager
def sparing(folder: Path, failures: dict[Path, Exception], comm: MPI.Comm) -> Iterator[None]:
    """Note the block's error as that of a folder, if the batch can go on after it. All ranks must have raised it."""
    try:
        yield
    except Exception as error:
        full = isinstance(error, MemoryError) or getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
        if not isinstance(error, InputError | SolverError) and (full or comm.size > 1):
            raise
        failures[folder] = error


def outcome(
    batch: Collection[Path], statuses: Mapping[Path, str], failures: Mapping[Path, Exception]
) -> dict[Path, str]:
    """The status of each folder of a batch. If all have failed, the first error is raised, and any other logged."""
    if len(failures) < len(batch):
        return {folder: failed(failures[folder]) if folder in failures else statuses[folder] for folder in batch}
    first, *others = (failures[folder] for folder in batch)
    for error in others:
        if str(error) != str(first):
            logger.warning("%s", failed(error).removeprefix(FAILED))
    raise first


def failed(error: Exception) -> str:
    """The status of an image that this error has ended."""
    if isinstance(error, OSError):
        return f"{FAILED}{error.filename} cannot be written: {error.strerror or error}."
    return FAILED + (str(error) if isinstance(error, InputError | SolverError) else f"{type(error).__name__}: {error}")
