"""Result folders: which run has written one, which run may write it now, and whether it is whole.

A folder is whole while it has a summary, which is therefore removed first and written last. Only the files that the
package writes are ever removed. A run knows its own folders by a fingerprint, a hash of all that decides the result.

The runs that write into one parent folder share a lock file there, and each locks one byte of it for each name.
So a batch of any length keeps one file open. The operating system ends a lock with its process, however that dies.
Only `claimed` is collective.
"""

import errno
import fcntl
import hashlib
import json
import logging
import os
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from cem_fenicsx.errors import InputError
from cem_fenicsx.io import changes
from cem_fenicsx.io.atomic import PARTIAL, atomic_path
from cem_fenicsx.io.meshes.formats import companions
from cem_fenicsx.io.results import CHECKPOINT, FILES, FORMAT_VERSION, SUMMARY
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.runtime.parallel import Array, on_root

UNFINISHED = "unfinished.json"


def _entries(path: Path) -> dict[str, Any]:
    """The content of one of the package's JSON files, which is empty if the file is missing or another's."""
    with suppress(OSError, ValueError, RecursionError):
        content = json.loads(path.read_bytes())
        if isinstance(content, dict) and "format_version" in content:
            return content
    return {}


def summary_of(folder: Path) -> dict[str, Any]:
    """The summary of any command's result, which is empty if the folder has none that can be read."""
    return _entries(folder / SUMMARY)


def frame_folders(folder: Path) -> list[Path]:
    """The folders of the frames that any run has written into a series' folder."""
    if not folder.is_dir():
        return []
    listed = {name for file in (SUMMARY, UNFINISHED) for name in _entries(folder / file).get("frames") or ()}
    # An unfinished run of version 0.1.0 has left no list.
    numbered = re.compile(re.escape(folder.name) + r"_\d+")
    return [
        path
        for path in sorted(folder.iterdir())
        if path.is_dir()
        and not path.is_symlink()
        and (path.name in listed or (numbered.fullmatch(path.name) and "fingerprint" in _entries(path / SUMMARY)))
    ]


def mark_unfinished(folder: Path, fingerprint: str, frames: Sequence[str]) -> None:
    """Note that the run with this fingerprint has taken the folder over, and which frames' folders it may hold."""
    names = sorted({*frames, *(path.name for path in frame_folders(folder))})
    with atomic_path(folder / UNFINISHED) as path:
        path.write_text(json.dumps({"format_version": FORMAT_VERSION, "fingerprint": fingerprint, "frames": names}))


def unfinished_run(folder: Path) -> str | None:
    """The fingerprint of the run that has taken the folder over, and has not finished."""
    return _entries(folder / UNFINISHED).get("fingerprint")


def clear(folder: Path, *, names: Sequence[str] = FILES, keep: Collection[str] = ()) -> None:
    """Remove a result: first its summary, then the files of these `names`, and its frames but those to `keep`."""
    frames = [path for path in frame_folders(folder) if path.name not in keep]
    names = (*names, *changes.FILES) if "breaths" in summary_of(folder) else names
    for path in (folder / SUMMARY, *(folder / name for name in names), *folder.glob(f"{PARTIAL}*")):
        path.unlink(missing_ok=True)
    for frame in frames:
        clear(frame, names=(*FILES, CHECKPOINT))
        with suppress(OSError):
            frame.rmdir()


def digest(*parts: str | Array | None) -> str:
    """A hash that round-off on another machine does not change, since it rounds to single precision."""
    hashed = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            hashed.update(np.nan_to_num(part).astype("<c8" if np.iscomplexobj(part) else "<f4").tobytes())
        else:
            hashed.update(str(part).encode())
    return hashed.hexdigest()[:32]


def content_digest(paths: Iterable[Path]) -> str:
    """A hash of the content of these files."""
    hashed = hashlib.sha256()
    for path in paths:
        # A file that cannot be read is refused by its reader, which tells why.
        with suppress(OSError):
            if path.is_file():
                with path.open("rb") as file:
                    hashed.update(hashlib.file_digest(file, "sha256").digest())
    return hashed.hexdigest()[:16]


def files_suffix(setup: Setup) -> str:
    """A dash and a hash of the mesh, outline and covariance files, or nothing if the setup names none.

    Files of patterns need no part here, since the protocol itself is hashed.
    """
    names = (setup.body.mesh, setup.body.outline, setup.noise.get("covariance"))
    paths = [setup.file(name) for name in names if isinstance(name, str)]
    return f"-{content_digest(each for named in paths for each in (named, *companions(named)))}" if paths else ""


def same_run(stored: object, fingerprint: str) -> bool:
    """Whether a stored fingerprint is this one. Those of version 0.1.0 lack the suffix, and are taken on trust."""
    return stored in (fingerprint, fingerprint.partition("-")[0])


LOCK = ".cem-fenicsx.lock"

_log = logging.getLogger(__name__)
# What this run has claimed, which every rank knows.
_claimed: set[Path] = set()
# The open lock files by their folders. Closing a second descriptor of one would end the locks of the first.
_open: dict[Path, int] = {}


@contextmanager
def claimed(paths: Iterable[Path], comm: MPI.Comm) -> Iterator[None]:
    """Keep other runs from claiming these paths during the block, or refuse if one has. Collective.

    Within the block, each rank may claim them again, or what lies inside them.
    """
    real = {Path(os.path.realpath(path)): path for path in paths}
    new = {place: path for place, path in real.items() if _claimed.isdisjoint((place, *place.parents))}
    with ExitStack() as locks:

        def lock_all() -> None:
            for place, path in new.items():
                locks.enter_context(_locked(place, path))

        on_root(comm, lock_all)
        _claimed.update(new)
        locks.callback(_claimed.difference_update, new)
        yield


@contextmanager
def _locked(place: Path, shown: Path) -> Iterator[None]:
    # Some file systems ignore case. Byte 0 is held while the lock file is opened or removed.
    byte = 1 + int.from_bytes(hashlib.sha256(os.fsencode(place.name.lower())).digest()[:7])
    with ExitStack() as stack:
        try:
            if place.parent not in _open:
                stack.enter_context(_lock_file(place.parent))
            fcntl.lockf(_open[place.parent], fcntl.LOCK_EX | fcntl.LOCK_NB, 1, byte)
            stack.callback(fcntl.lockf, _open[place.parent], fcntl.LOCK_UN, 1, byte)
        except OSError as error:
            # Taking a lock fails without a file's name, and making the lock file with one.
            if error.filename is None and error.errno in (errno.EAGAIN, errno.EACCES):
                raise InputError(
                    f"{shown}: another run is writing this. Wait until it has ended, or write elsewhere."
                ) from None
            # A folder that cannot be written at all is refused by its writer, which tells why.
            if error.filename is None:
                _log.warning("%s has no locks, so start only one run at a time for each result.", shown.parent)
        else:
            fcntl.lockf(_open[place.parent], fcntl.LOCK_UN, 1, 0)
        yield


@contextmanager
def _lock_file(folder: Path) -> Iterator[None]:
    """Open a folder's lock file, with byte 0 held. The last run to leave removes it, and the folders made for it."""
    path, made = folder / LOCK, [each for each in (folder, *folder.parents) if not each.exists()]
    with ExitStack() as stack:
        for each in reversed(made):
            stack.callback(_remove_if_empty, each)
        while True:
            folder.mkdir(parents=True, exist_ok=True)
            try:
                descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
            except FileNotFoundError:
                if folder.exists():
                    raise
                continue
            stack.callback(os.close, descriptor)
            try:
                fcntl.lockf(descriptor, fcntl.LOCK_EX, 1, 0)
            except OSError:
                path.unlink(missing_ok=True)
                raise
            # Another run may have removed the file since it was opened.
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(descriptor), path.stat()):
                    break
        # Whoever else may write in the folder needs to write this file too.
        with suppress(OSError):
            os.fchmod(descriptor, 0o666)
        _open[folder] = descriptor
        try:
            yield
        finally:
            del _open[folder]
            with suppress(OSError):
                fcntl.lockf(descriptor, fcntl.LOCK_EX, 1, 0)
                fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB, 0, 1)
                path.unlink()


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
