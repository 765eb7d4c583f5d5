"""Runs the benchmarks and prints their figures as Markdown. Run it on a machine that does nothing else."""

import argparse
import os
import platform
import tempfile
from importlib.metadata import version
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx
import psutil
from series import tracking

from accuracy import admittivity, coverage, instruments, ktc, ktc_evaluation, places, ramps, sureness, values, verdicts
from cem_fenicsx.runtime.parallel import single_threaded_blas
from changes import cost, lungs, merit, recordings, simulated
from speed import arrays, commands, control, forms, forward, large, peers, solver, tables, trunk

# Each takes the folder of the measurements, and yields rows of work, figure and target.
BENCHMARKS = {
    "pyeit": peers.forward_and_jacobian,
    "pyeit-whole": peers.whole_reconstruction,
    "products": arrays.products,
    "training-pairs": arrays.training_pairs,
    "trunk": trunk.beside_pygimli,
    "kernel": forward.kernel,
    "crossover": forward.crossover,
    "forms": forms.paths,
    "defaults": solver.defaults_against_paper,
    "iteration": solver.one_iteration,
    "linear": solver.linear_imaging,
    "commands": commands.whole_commands,
    "control": control.control,
    "tables": tables.memory,
    "ktc": ktc.scores,
    "ktc-evaluation": ktc_evaluation.scores,
    "instruments": instruments.images,
    "places": places.images,
    "verdicts": verdicts.caught_and_accused,
    "coverage": coverage.intervals,
    "ranges": sureness.ranges,
    "values": values.values,
    "ramps": ramps.against_total_variation,
    "regions": ramps.regions,
    "admittivity": admittivity.admittivity,
    "chests": recordings.chests,
    "sick-lungs": lungs.sick_lungs,
    "real-lungs": lungs.real_lungs,
    "rods": recordings.rods,
    "merit": merit.beside_pyeit,
    "wall": simulated.moving_wall,
    "monitor-command": cost.command,
    "monitor-long": cost.long_recordings,
    "tracker-speed": tracking.speed,
    "tracker-error": tracking.errors,
    "tracker-voids": tracking.voids,
    "tracker-drift": tracking.drift,
    "tracker-rods": tracking.rods,
}
NEED_DATA = {"verdicts", "commands", "ktc", "ktc-evaluation", "instruments", "places"}
NEED_DATA |= {"chests", "real-lungs", "rods", "tracker-rods", "monitor-command"}
NEED_DATA |= {name for name, row in large.ROWS.items() if "DATA" in row.job}


def machine() -> str:
    info = Path("/proc/cpuinfo")
    names = (
        [line.partition(":")[2] for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    return (
        f"{(names or [platform.processor()])[0].strip()}, {os.cpu_count()} cores, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB; Python {platform.python_version()}, "
        f"cem-fenicsx {version('cem-fenicsx')}, DOLFINx {dolfinx.__version__}, "
        f"PETSc {'.'.join(map(str, PETSc.Sys.getVersion()))}, {MPI.get_vendor()[0]}, "
        f"NumPy {version('numpy')}, pyEIT {version('pyeit')}"
    )


def main() -> None:
    names = [*BENCHMARKS, *large.ROWS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(names)}; all by default")
    parser.add_argument("--data", type=Path, default=os.environ.get("CEM_FENICSX_DATA"), help="holds data/kit4 etc.")
    parser.add_argument("--against", type=Path, metavar="DIR", help="an older checkout, to run whole jobs on as well")
    parser.add_argument("--cache", type=Path, metavar="DIR", help="keeps simulated data, and the figures of --against")
    options = parser.parse_args()
    if unknown := set(options.names) - set(names):
        parser.error(f"there is no benchmark {', '.join(unknown)}")
    if options.against and not (options.against / "src/cem_fenicsx").is_dir():
        parser.error(f"{options.against} is not a checkout of this project")
    options.data = options.data and options.data.resolve() / "data"
    options.against = options.against and options.against.resolve()
    print(f"{machine()}\n\n| Work | Measured | Target |\n|---|---|---|", flush=True)
    with tempfile.TemporaryDirectory() as scratch, single_threaded_blas():
        options.cache = (options.cache or Path(scratch)).resolve()
        options.cache.mkdir(parents=True, exist_ok=True)
        for name in options.names or names:
            if name in NEED_DATA and options.data is None:
                print(f"| {name} | not run: it needs --data | |")
                continue
            for row in large.ROWS[name](options) if name in large.ROWS else BENCHMARKS[name](options.data):
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
