"""Measures the images of changes over time, and prints the figures as Markdown."""

import argparse
import logging
import os
from pathlib import Path

from changes import cost, merit, recordings, simulated

from cem_fenicsx.parallel import single_threaded_blas

# Each takes the folder of the measurements, and yields rows of work, figure and target.
BENCHMARKS = {
    "chests": recordings.chests,
    "rods": recordings.rods,
    "merit": merit.beside_pyeit,
    "wall": simulated.moving_wall,
    "command": cost.command,
    "long": cost.long_recordings,
}
NEED_DATA = {"chests", "rods", "command"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(BENCHMARKS)}; all by default")
    parser.add_argument("--data", type=Path, default=os.environ.get("CEM_FENICSX_DATA"), help="holds data/goe_mf2 etc.")
    options = parser.parse_args()
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark {', '.join(unknown)}")
    logging.disable(logging.WARNING)
    print("| Work | Measured | Target |\n|---|---|---|", flush=True)
    for name in options.names or BENCHMARKS:
        if name in NEED_DATA and options.data is None:
            print(f"| {name} | not run: it needs --data | |")
            continue
        with single_threaded_blas():
            for row in BENCHMARKS[name](options.data and options.data.resolve() / "data"):
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
