"""Lets only one run at a time write a folder or a file.

The runs that write into one parent folder share a lock file there, and each locks one byte of it for each name.
So a batch of any length keeps one file open. The operating system ends a lock with its process, however that dies.
"""

import errno
import fcntl
import hashlib
import logging
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from cem_fenicsx.errors import InputError
from cem_fenicsx.runtime.parallel import on_root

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
