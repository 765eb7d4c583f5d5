"""Makes the compilation of forms repair its cache, and fail with one clear error on every rank.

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
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial, update_wrapper
from pathlib import Path
from typing import Any

from mpi4py import MPI

import cffi
import dolfinx.jit
from ffcx.codegeneration import jit

from cem_fenicsx.errors import SolverError
from cem_fenicsx.runtime.compiler import find_compiler, is_whole, require_extension_compiler, usable_cache
from cem_fenicsx.runtime.parallel import collective_errors


@cache
def guard() -> None:
    """Wrap the function by which DOLFINx compiles every form and expression, and FFCx's search of its cache."""
    for module, name, wrapper in ((dolfinx.jit, "ffcx_jit", _on_every_rank), (jit, "get_cached_module", _repaired)):
        original = getattr(module, name)
        setattr(module, name, update_wrapper(partial(wrapper, original), original))


def _on_every_rank(
    ffcx_jit: Callable[..., Any], comm: MPI.Comm, form: Any, form_compiler_options: Any = None, jit_options: Any = None
) -> Any:
    """Rank 0 compiles, and then the others load. DOLFINx's own way loses the error's type and its message."""
    for turn in (comm.rank == 0, comm.rank > 0):
        with collective_errors(comm):
            if turn:
                with _our_compiler():
                    compile_with = partial(ffcx_jit, MPI.COMM_SELF, form, form_compiler_options)
                    compiled = _locked(compile_with, form, dolfinx.jit.get_options(jit_options))
    return compiled


@contextmanager
def _our_compiler() -> Iterator[None]:
    """Let CFFI use the compiler that `find_compiler` finds. A whole cache needs none."""
    # FFCx replaces the root logger's handlers, and puts them back only on success.
    handlers, named = logging.root.handlers, os.environ.get("CC")
    with suppress(SolverError):
        os.environ["CC"] = shlex.join(find_compiler())
    try:
        yield
    finally:
        logging.root.handlers = handlers
        os.environ.pop("CC", None)
        os.environ.update({} if named is None else {"CC": named})


def _locked(compile_with: Callable[[dict[str, Any]], Any], form: Any, options: dict[str, Any]) -> Any:
    folder = options["cache_dir"] = usable_cache(options["cache_dir"])
    lock = None
    try:
        # On a file system without locks, FFCx's own wait has to show that a file is abandoned.
        with suppress(OSError):
            lock = os.open(folder / "cem-fenicsx.lock", os.O_WRONLY | os.O_CREAT, 0o666)
            # Each form locks a byte of its own, so that different forms compile side by side. Expressions share one.
            fcntl.lockf(lock, fcntl.LOCK_EX, 1, zlib.crc32(getattr(form, "signature", str)().encode()))
            options["timeout"] = 1
        try:
            return compile_with(options)
        except TimeoutError as error:
            for name in re.findall(r"libffcx_\w+\.c\b", str(error)):
                if not (folder / f"{name}.cached").exists():
                    (folder / name).unlink(missing_ok=True)
            return compile_with(options)
    except cffi.VerificationError as error:
        raise SolverError(f"The C compiler failed on a form in {folder} ({error}).") from error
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
    if not mark.exists():
        # CFFI lets the compiler write to the terminal, so the usual faults are sought first by a trial of our own.
        require_extension_compiler(folder)
    return get_cached_module(name, objects, folder, timeout)
