"""The C compiler and the cache of compiled code, with advice where either is unusable."""

import logging
import os
import re
import shlex
import struct
import sys
import sysconfig
import tempfile
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from shutil import which

from cem_fenicsx.errors import SolverError
from cem_fenicsx.runtime import children
from cem_fenicsx.runtime.startup import private_folder

# The package's own files take about a second each.
_SECONDS = 120

_log = logging.getLogger(__name__)


def find_compiler() -> list[str]:
    """The command of the C compiler: that in `CC`, or else Python's own, or else the system's."""
    if named := shlex.split(os.environ.get("CC", "")):
        if not which(named[0]):
            raise SolverError(f"CC names the C compiler {named[0]}, which is not there. Correct CC, or unset it.")
        return named
    # A conda environment brings a compiler, which is not on the PATH until it is activated.
    search = os.pathsep.join([str(Path(sys.prefix, "bin")), os.environ.get("PATH", os.defpath)])
    for name, *flags in (shlex.split(sysconfig.get_config_var("CC") or "cc"), ["cc"], ["gcc"], ["clang"]):
        if found := which(name, path=search):
            return [found, *flags]
    raise SolverError("cem-fenicsx needs a C compiler, and found none. Install gcc, or name yours in CC.")


def build(source: str, target: Path, alternatives: Sequence[Sequence[str]]) -> None:
    """Compile a shared library with the first list of flags that works. It appears whole or not at all."""
    compiler = find_compiler()
    with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
        code, built = Path(scratch, "source.c"), Path(scratch, target.name)
        code.write_text(source, encoding="utf-8")
        for flags in alternatives:
            try:
                done = children.run([*compiler, "-shared", "-fPIC", *flags, code, "-o", built, "-lm"], _SECONDS)
            except OSError as error:
                raise SolverError(_advice(compiler[0], str(error))) from None
            if done.returncode == 0 and is_whole(built):
                built.replace(target)
                return
    errors = re.findall(r"error: .*", done.stderr.decode(errors="replace"))
    raise SolverError(_advice(compiler[0], errors[0] if errors else children.error_line(done)))


def _advice(compiler: str, cause: str) -> str:
    if re.search(r"\b(Python|pyconfig)\.h", cause):
        version = sysconfig.get_python_version()
        return (
            f"Python's C headers are missing. Install python{version}-dev (Debian, Ubuntu) or python3-devel (Fedora)."
        )
    if re.search(r"\w\.h\b.*(No such file|not found)", cause):
        return f"The C library's headers are missing ({cause}). Install libc6-dev (Debian, Ubuntu) or glibc-devel."
    return f"The C compiler {compiler} failed ({cause}). Mend that, or name one that works in CC."


@cache
def require_extension_compiler(folder: Path) -> None:
    """Refuse a machine that cannot compile a Python extension, by trying it once in `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    flags = [f"-I{sysconfig.get_path(name)}" for name in ("include", "platinclude")]
    flags += [flag for name in ("CFLAGS", "CPPFLAGS") for flag in shlex.split(os.environ.get(name, ""))]
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        build("#include <Python.h>\n", Path(scratch, "trial.so"), [flags])


def is_whole(library: Path) -> bool:
    """Whether a shared library is there in full. Loading one that is cut short can crash the process."""
    try:
        with library.open("rb") as file:
            header, size = file.read(64), os.fstat(file.fileno()).st_size
    except OSError:
        return False
    if len(header) < 64 or not header.startswith(b"\x7fELF\2"):
        return len(header) == 64 and sys.platform != "linux"
    # A 64-bit ELF file ends with its table of sections.
    start, entry_size, entries = struct.unpack_from("=Q10xHH", header, 40)
    return start + entry_size * entries <= size


@cache
def usable_cache(preferred: Path) -> Path:
    """The folder `preferred` if code can be written there and run, and otherwise one among the temporary files."""
    if not (fault := _fault(preferred)):
        return preferred
    other = private_folder()
    if second := _fault(other):
        raise SolverError(
            f"Compiled code can be kept neither in {preferred} ({fault}) nor in {other} ({second}). "
            "Set XDG_CACHE_HOME to a folder in which you may write and run programs."
        )
    _log.info("%s cannot be used (%s), so compiled code is kept in %s.", preferred, fault, other)
    return other


def _fault(folder: Path) -> str | None:
    if str(folder).encode(errors="replace").decode() != str(folder):
        return "FFCx needs a name in UTF-8"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        return "mounted with noexec" if os.statvfs(folder).f_flag & getattr(os, "ST_NOEXEC", 0) else None
    except OSError as error:
        return error.strerror
