"""What each command does. Heavy modules load only for the command that needs them."""

import logging
import tempfile
from argparse import Namespace
from collections.abc import Collection
from contextlib import suppress
from dataclasses import fields
from pathlib import Path

from mpi4py import MPI

from cem_fenicsx.errors import InputError, require
from cem_fenicsx.io.setup import Setup, builtin_text, read_setup

_BAD_INPUT, _NOT_CONVERGED = 2, 3


def run(options: Namespace, began: float) -> int:
    """Carry out a parsed command line that started at `began` on `time.perf_counter`."""
    if options.command == "setup":
        _say(builtin_text(options.name.lower()).rstrip("\n"))
        return 0
    from cem_fenicsx.cli.progress import show_warnings
    from cem_fenicsx.runtime.parallel import on_root

    show_warnings(MPI.COMM_WORLD.rank)
    data = getattr(options, "data", None)
    first = data[0] if isinstance(data, list) else data
    setup = on_root(MPI.COMM_WORLD, lambda: read_setup(getattr(options, "setup", "kit4"), data=first))
    if options.command in ("reconstruct", "monitor", "sweep", "live"):
        _find_reference(options, setup)
    commands = {"demo": _demo, "reconstruct": _reconstruct, "monitor": _monitor, "simulate": _simulate, "check": _check}
    commands |= {"sweep": _sweep, "live": _live}
    return commands[options.command](options, setup, began)


def _find_reference(options: Namespace, setup: Setup) -> None:
    """Let a data file be its own reference if the setup names the variable that holds that."""
    data, name = getattr(options, "data", []), setup.data.reference_variable
    if name and not options.reference:
        require(
            len(data) == 1 and options.command != "sweep",
            f'{setup.source}: [data] reference_variable is "{name}". Pass the file that holds it as --reference.',
        )
        options.reference = data[0]
    elif setup.data.variable and not name and options.reference in data:
        logging.getLogger(__name__).warning(
            '%s: the data and the reference are both the variable "%s". If the reference is another, name it with '
            "[data] reference_variable.",
            *(options.reference, setup.data.variable),
        )


def _say(text: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def _reconstruct(options: Namespace, setup: Setup, began: float) -> int:
    from cem_fenicsx.cli.progress import ProgressBar
    from cem_fenicsx.inverse.verdict import FAILED
    from cem_fenicsx.io.objects import findings_lines
    from cem_fenicsx.io.results import read_summary
    from cem_fenicsx.runtime.clock import Clock
    from cem_fenicsx.workflow.reconstruct.from_files import reconstruct_files
    from cem_fenicsx.workflow.reconstruct.plan import Options

    flags = Options(**{f.name: getattr(options, f.name) for f in fields(Options) if f.name in options})
    comm, reference = MPI.COMM_WORLD, options.reference
    try:
        with ProgressBar(shown=comm.rank == 0) as bar:
            statuses = reconstruct_files(
                options.data, setup, reference, options.out, flags, progress=bar, clock=Clock(began), announce=_say
            )
    except InputError:
        if flags.linear or flags.segment or flags.uncertainty or not _is_sweep(options.data, setup):
            raise
        return _sweep(Namespace(**vars(options) | {"reference": reference and [reference]}), setup, began)
    failed = [folder for folder, status in statuses.items() if status.startswith(FAILED)]
    image = "conductivity.png" if flags.pictures else "conductivity.vtu"
    for folder, status in statuses.items():
        _say(f"{folder if folder in failed else folder / image}: {status}")
        if folder not in failed and MPI.COMM_WORLD.rank == 0 and "objects" in (summary := read_summary(folder)):
            lines = findings_lines(summary, resistivity=setup.units.image == "resistivity")
            _say("\n".join(f"  {line}" for line in lines))
    return _exit_status(statuses.values())


def _exit_status(statuses: Collection[str]) -> int:
    from cem_fenicsx.inverse.verdict import FAILED

    if any(status.startswith(FAILED) for status in statuses):
        return _BAD_INPUT
    return 0 if set(statuses) == {"converged"} else _NOT_CONVERGED


def _is_sweep(paths: list[Path], setup: Setup) -> bool:
    """Whether the data are one file of several frequencies, of which the setup chooses none."""
    from cem_fenicsx.runtime.parallel import on_root
    from cem_fenicsx.workflow.sweep.plan import frequencies_in

    with suppress(InputError):
        if len(paths) == 1 and setup.data.frequency is None:
            return bool(on_root(MPI.COMM_WORLD, lambda: frequencies_in(paths[0], setup)))
    return False


def _sweep(options: Namespace, setup: Setup, began: float) -> int:
    from cem_fenicsx.workflow.sweep.from_files import sweep_files
    from cem_fenicsx.workflow.sweep.plan import Request

    request = Request(**{f.name: getattr(options, f.name) for f in fields(Request) if f.name in options})
    return _exit_status(sweep_files(request, setup, announce=_say))


def _monitor(options: Namespace, setup: Setup, began: float) -> int:
    from cem_fenicsx.inverse.verdict import FAILED
    from cem_fenicsx.workflow.monitor.from_files import monitor_files

    flags = {name: getattr(options, name) for name in ("periods", "compare", "overwrite", "resume")}
    statuses = monitor_files(options.data, setup, options.reference, options.out, announce=_say, **flags)
    for folder, status in statuses.items():
        if status.startswith(FAILED):
            _say(f"{folder}: {status}")
    return _exit_status(statuses.values())


def _live(options: Namespace, setup: Setup, began: float) -> int:
    from cem_fenicsx.cli.stream import follow_stream
    from cem_fenicsx.runtime.parallel import on_root

    # A frame is too little work to share, and only rank 0 has the standard input.
    return _exit_status([on_root(MPI.COMM_WORLD, lambda: follow_stream(options, setup))])


def _demo(options: Namespace, setup: Setup, began: float) -> int:
    from cem_fenicsx.io.folders import claimed
    from cem_fenicsx.io.results import check_free
    from cem_fenicsx.runtime.parallel import on_root
    from cem_fenicsx.workflow.simulate import write_demo_data

    comm = MPI.COMM_WORLD
    with claimed([options.out / "demo"], comm), tempfile.TemporaryDirectory() as own:
        if not options.overwrite:
            on_root(comm, lambda: check_free(options.out / "demo", "Pass --overwrite, or another --out."))
        folder = Path(comm.bcast(own))
        options.data, options.reference = [folder / "demo.npz"], folder / "water.npz"
        options.overwrite = True
        write_demo_data(setup, options.data[0], options.reference)
        return _reconstruct(options, setup, began)


def _simulate(options: Namespace, setup: Setup, began: float) -> int:
    from cem_fenicsx.io.folders import claimed
    from cem_fenicsx.workflow.simulate import simulate_file

    flags = {"noise": options.noise, "seed": options.seed, "overwrite": options.overwrite}
    with claimed([options.out], MPI.COMM_WORLD):
        simulate_file(setup, options.conductivity, options.out, **flags)
    _say(f"{options.out}: written")
    return 0


def _check(options: Namespace, setup: Setup, began: float) -> int:
    from cem_fenicsx.workflow.check import check_file, names_a_fault

    require(options.out is None or options.out.suffix.lower() == ".png", f"{options.out}: end the plot's name in .png.")
    report = check_file(options.data, setup, options.out)
    _say(report)
    return _BAD_INPUT if options.strict and names_a_fault(report) else 0
