"""Runs a command, and turns whatever goes wrong into one message and an exit status."""

import atexit
import codecs
import gc
import io
import sys
import time
import traceback
from collections.abc import Sequence

from mpi4py import MPI

from cem_fenicsx.cli.arguments import parser
from cem_fenicsx.errors import InputError, SolverError
from cem_fenicsx.runtime.failure import abort, failed_everywhere
from cem_fenicsx.viz.renderer import renderer

_FAILED, _BAD_INPUT, _INTERRUPTED = 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """The entry point of `cem-fenicsx`. Returns the exit status."""
    began = time.perf_counter()
    _print_any_name()
    try:
        options = parser().parse_args(arguments)
        # Imports make so many lasting objects that the default pace of collection takes a tenth of a short run.
        gc.set_threshold(20_000)
        # Collecting them at the exit would take a quarter of a second more.
        atexit.register(gc.freeze)
        with renderer(wanted=getattr(options, "pictures", options.command == "demo") and MPI.COMM_WORLD.size == 1):
            from cem_fenicsx.cli import commands

            return commands.run(options, began)
    except InputError as error:
        return _report(str(error), _BAD_INPUT)
    except OSError as error:
        remedy = "Make room or mend that, and run it again; an unfinished result goes on with --resume."
        return _report(
            f"{error.filename or 'a file'} cannot be written: {error.strerror or error}. {remedy}", _BAD_INPUT
        )
    except (SolverError, ImportError) as error:
        return _report(str(error), _FAILED)
    except KeyboardInterrupt:
        return _abort(_report("interrupted. An unfinished result goes on with --resume.", _INTERRUPTED))
    except MemoryError:
        print("cem-fenicsx: out of memory. Use a coarser mesh, or more nodes.", file=sys.stderr)
        return _abort(_FAILED)
    except Exception:
        traceback.print_exc()
        return _abort(_FAILED)


def _print_any_name() -> None:
    """Let the output spell what its encoding lacks, such as a byte of a file's name that is not UTF-8, as `\\xfc`."""

    def spelt(error: UnicodeError) -> tuple[str, int]:
        assert isinstance(error, UnicodeEncodeError)
        letters = error.object[error.start : error.end].encode(errors="surrogateescape")
        return letters.decode(errors="backslashreplace").encode("ascii", "backslashreplace").decode(), error.end

    codecs.register_error("cem-fenicsx", spelt)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="cem-fenicsx")


def _report(message: str, status: int) -> int:
    """Say it once if every rank has the error. Otherwise each rank that has it says so, and ends the others."""
    if MPI.COMM_WORLD.size > 1 and not failed_everywhere():
        print(f"cem-fenicsx: on rank {MPI.COMM_WORLD.rank}: {message}", file=sys.stderr)
        abort(status)
    elif MPI.COMM_WORLD.rank == 0:
        print(f"cem-fenicsx: {message}", file=sys.stderr, flush=True)
    return status


def _abort(status: int) -> int:
    """End the other ranks too, which may be waiting for this one."""
    if MPI.COMM_WORLD.size > 1:
        abort(status)
    return status
