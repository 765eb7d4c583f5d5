"""Makes the compilation of forms repair its cache, end in time, and fail with one clear error on every rank.

FFCx takes the bare existence of a form's C file for a compilation in progress, so a killed process blocks
that form for good. Here a compilation also holds a lock of the operating system, which ends with its process.
A C file that is unfinished while nobody holds that lock is therefore abandoned, and can go.
"""

import fcntl
import logging
import os
import re
import shlex
import sysconfig
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial, update_wrapper
from pathlib import Path
from typing import Any

from mpi4py import MPI

import cffi
import dolfinx.jit
import psutil
from ffcx.codegeneration import jit

from cem_fenicsx.errors import SolverError
from cem_fenicsx.runtime.compiler import find_compiler, is_whole, require_extension_compiler, usable_cache
from cem_fenicsx.runtime.parallel import collective_errors

# The guard also holds for users' own forms, of which a large one can take minutes.
_SECONDS = 1800


@cache
def guard() -> None:
    """Put the guard round FFCx's compiler, which DOLFINx calls for every form and expression."""
    for module, name, wrapper in (
        (dolfinx.jit, "ffcx_jit", _on_every_rank),
        (jit, "compile_forms", _locked),
        (jit, "compile_expressions", _locked),
        (jit, "get_cached_module", _repaired),
        (jit, "_compile_objects", _checked),
    ):
        original = getattr(module, name)
        setattr(module, name, update_wrapper(partial(wrapper, original), original))


def _on_every_rank(ffcx_jit: Callable[..., Any], comm: MPI.Comm, *arguments: Any, **options: Any) -> Any:
    """Rank 0 compiles, and then the others load. DOLFINx's own way loses the error's type and its message."""
    for turn in (comm.rank == 0, comm.rank > 0):
        with collective_errors(comm):
            if turn:
                compiled = ffcx_jit(MPI.COMM_SELF, *arguments, **options)
    return compiled


def _locked(compile_all: Callable[..., Any], objects: list[Any], *arguments: Any, **options: Any) -> Any:
    if options.get("cache_dir") is None:
        return compile_all(objects, *arguments, **options)
    folder = options["cache_dir"] = usable_cache(Path(options["cache_dir"]))
    lock = None
    try:
        # On a file system without locks, FFCx's own wait has to show that a file is abandoned.
        with suppress(OSError):
            lock = os.open(folder / "cem-fenicsx.lock", os.O_WRONLY | os.O_CREAT, 0o666)
            # Each form locks a byte of its own, so that different forms compile side by side. Expressions share one.
            fcntl.lockf(lock, fcntl.LOCK_EX, 1, zlib.crc32(getattr(objects[0], "signature", str)().encode()))
            options["timeout"] = 1
        try:
            return compile_all(objects, *arguments, **options)
        except TimeoutError as error:
            for name in re.findall(r"libffcx_\w+\.c\b", str(error)):
                if not (folder / f"{name}.cached").exists():
                    (folder / name).unlink(missing_ok=True)
            return compile_all(objects, *arguments, **options)
    except ImportError as error:
        raise SolverError(f"A compiled form cannot be loaded ({error}). Delete {folder}, and run it again.") from error
    finally:
        if lock is not None:
            os.close(lock)


def _repaired(get_cached_module: Callable[..., Any], name: str, objects: list[str], folder: Path, timeout: int) -> Any:
    """Forget a finished compilation of which a file has since been lost or cut short."""
    source, mark = folder / f"{name}.c", folder / f"{name}.c.cached"
    library = folder / f"{name}{sysconfig.get_config_var('EXT_SUFFIX')}"
    if mark.exists() and not (source.exists() and is_whole(library)):
        for path in (mark, library, source):
            path.unlink(missing_ok=True)
    return get_cached_module(name, objects, folder, timeout)


def _checked(compile_objects: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """CFFI lets the compiler write to the terminal, so the usual faults are sought first by a trial of our own."""
    name, folder = arguments[3], arguments[5]
    _try_once(folder, os.environ.get("CC"))
    # FFCx replaces the root logger's handlers, and puts them back only on success.
    handlers, named = logging.root.handlers, os.environ.get("CC")
    os.environ["CC"] = shlex.join(find_compiler())
    try:
        with _time_limit(name):
            return compile_objects(*arguments, **options)
    except cffi.VerificationError as error:
        raise SolverError(f"The C compiler failed on a form in {folder} ({error}).") from error
    finally:
        logging.root.handlers = handlers
        del os.environ["CC"]
        os.environ.update({} if named is None else {"CC": named})


@cache
def _try_once(folder: Path, compiler: str | None) -> None:
    require_extension_compiler(folder)


@contextmanager
def _time_limit(name: str) -> Iterator[None]:
    """Kill the compiler of the module `name` if it overruns, since CFFI would wait for ever."""
    ended, stopped = threading.Event(), threading.Event()

    def watch() -> None:
        # CFFI starts the compiler more than once.
        while not ended.wait(_SECONDS):
            for child in psutil.Process().children():
                with suppress(psutil.Error):
                    if any(name in word for word in child.cmdline()):
                        stopped.set()
                        for process in (child, *child.children(recursive=True)):
                            process.kill()

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    except cffi.VerificationError:
        if stopped.is_set():
            raise SolverError(f"The C compiler did not finish a form in {_SECONDS} s, and was stopped.") from None
        raise
    finally:
        ended.set()
