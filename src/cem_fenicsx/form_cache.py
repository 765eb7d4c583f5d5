"""Keeps FFCx's cache of compiled forms usable after an interrupted compilation, and without a writable home.

FFCx takes the bare existence of a form's C file for a compilation in progress, so a killed process blocks
that form for good. Here a compilation also holds a lock of the operating system, which ends with its process.
A C file that is unfinished while nobody holds that lock is therefore abandoned, and can go.
"""

import fcntl
import logging
import os
import re
import tempfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any

from ffcx.codegeneration import jit

from cem_fenicsx._stack import private_folder

_log = logging.getLogger(__name__)


@cache
def guard() -> None:
    """Put the guard round FFCx's compiler, which DOLFINx calls for every form, the user's own included."""
    jit.compile_forms = _guarded(jit.compile_forms)  # type: ignore[assignment]


@cache
def writable_cache(preferred: Path) -> Path:
    """The folder `preferred` if files can be made in it, and otherwise one among the temporary files."""
    try:
        preferred.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=preferred).close()
    except OSError as error:
        other = private_folder()
        _log.info("%s cannot be written (%s), so compiled code is kept in %s.", preferred, error.strerror, other)
        return other
    return preferred


def _guarded(compile_forms: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(compile_forms)
    def guarded(forms: list[Any], *arguments: Any, **options: Any) -> Any:
        if options.get("cache_dir") is None:
            return compile_forms(forms, *arguments, **options)
        folder = options["cache_dir"] = writable_cache(Path(options["cache_dir"]))
        lock = None
        try:
            # On a file system without locks, FFCx's own wait has to show that a file is abandoned.
            with suppress(OSError):
                lock = os.open(folder / "cem-fenicsx.lock", os.O_WRONLY | os.O_CREAT, 0o666)
                # Each form locks a byte of its own, so that different forms compile side by side.
                fcntl.lockf(lock, fcntl.LOCK_EX, 1, zlib.crc32(forms[0].signature().encode()))
                options["timeout"] = 1
            try:
                return compile_forms(forms, *arguments, **options)
            except TimeoutError as error:
                for name in re.findall(r"libffcx_forms_\w+\.c\b", str(error)):
                    if not (folder / f"{name}.cached").exists():
                        (folder / name).unlink(missing_ok=True)
                return compile_forms(forms, *arguments, **options)
        finally:
            if lock is not None:
                os.close(lock)

    return guarded
