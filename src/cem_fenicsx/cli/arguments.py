"""The commands and their options."""

import argparse
import re
from pathlib import Path
from typing import Any, NoReturn

from mpi4py import MPI

from cem_fenicsx import __version__
from cem_fenicsx.errors import InputError

_BUILT_IN = "kit4, ktc2023, act5, rpi-chest, chest-16, chest-32, tank, cylinder, skin"
_SETUP = f"a TOML file that describes the body and the electrodes, or a built-in setup: {_BUILT_IN}"
_FOLDER = "DIR/NAME, where NAME is the file's name without its ending"
_OUT = {"type": Path, "required": True, "metavar": "DIR"}
_EPILOG = (
    "The exit status is 0 on success, 2 for bad input, and 3 if an image was written but has not converged or is "
    "not to be trusted. To use several cores, start any command with mpirun."
)


class _Parser(argparse.ArgumentParser):
    """Speaks once, however many ranks run it."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")

    def _print_message(self, message: str, file: Any = None) -> None:
        if MPI.COMM_WORLD.rank == 0:
            super()._print_message(message, file)


def _number_or_file(text: str) -> complex | Path:
    try:
        return complex(text[:-1] + "j") if re.search(r"\d[ij]$", text) else float(text)
    except ValueError:
        return Path(text)


def parser() -> argparse.ArgumentParser:
    """The parser of the whole command line."""
    top = _Parser(prog="cem-fenicsx", description="Electrical impedance tomography on FEniCSx.", epilog=_EPILOG)
    top.add_argument("--version", action="version", version=f"cem-fenicsx {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, *, takes_setup: bool = True) -> Any:
        options = commands.add_parser(name, help=purpose, description=purpose.capitalize() + ".", epilog=_EPILOG)
        if takes_setup:
            options.add_argument("--setup", required=True, help=_SETUP)
        return options.add_argument

    add = command("demo", "reconstruct two simulated objects in a water tank", takes_setup=False)
    add("--out", **_OUT, help="write the result to DIR/demo")
    add("--overwrite", action="store_true", help="replace an earlier result")

    add = command("reconstruct", "make an image of the conductivity from each data file")
    add("data", type=Path, nargs="+", metavar="DATA", help="data files, or folders of Sciospec frames")
    add("--reference", type=Path, metavar="FILE", help="data of the same body without objects, to calibrate on")
    add("--out", **_OUT, help=f"write each file's result to {_FOLDER}")
    add("--segment", action="store_true", help="also label each place as background, resistive or conductive")
    add(
        "--linear",
        action="store_true",
        help="image the change from --reference by one linear step, which is quick but blurred",
    )
    add(
        "--uncertainty",
        action=argparse.BooleanOptionalAction,
        help="compute the image's standard deviation (default: for single frames on up to 6000 nodes); "
        "--linear gives none",
    )
    add("--no-pictures", dest="pictures", action="store_false", help="write no PNG or GIF files")
    add("--resume", action="store_true", help="go on with an interrupted run, and keep its finished images")
    add("--overwrite", action="store_true", help="replace earlier results")

    add = command("sweep", "make an image at each frequency, and plot each object's spectrum")
    add("data", type=Path, nargs="+", metavar="DATA", help="one file of several frequencies, or one file for each")
    add(
        "--frequencies",
        type=float,
        nargs="+",
        metavar="HZ",
        help="the frequency of each file (default: read from names such as at_10kHz.csv), "
        "or those to image of a file that holds several (default: all)",
    )
    add(
        "--reference",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="data of the same body without objects, given like DATA, or as one file to use at every frequency",
    )
    add(
        "--reference-frequency",
        type=float,
        metavar="HZ",
        help="in place of --reference, image the change from the data at this frequency",
    )
    add("--out", **_OUT, help=f"write the results to DIR/sweep, or for a single file to {_FOLDER}")
    add("--no-pictures", dest="pictures", action="store_false", help="write no PNG files")
    add("--resume", action="store_true", help="go on with an interrupted run, and keep its finished images")
    add("--overwrite", action="store_true", help="replace an earlier result")

    add = command("monitor", "image the changes in recordings over time, and report their breaths")
    add("data", type=Path, nargs="+", metavar="DATA", help="files of chest instruments, or other files of many frames")
    add(
        "--reference",
        type=Path,
        metavar="FILE",
        help="image the change from this file's median frame (default: from each recording's end of expiration, "
        "or without breaths from its median frame)",
    )
    add(
        "--periods",
        type=Path,
        metavar="FILE",
        help="a table of the periods to report, with start and end in s, and optionally name, peep and "
        "driving_pressure (default: the stretches of steady breathing)",
    )
    add(
        "--compare",
        action="store_true",
        help="take the recordings as the periods of one report in DIR/comparison; --periods then has a row for each",
    )
    add("--out", **_OUT, help=f"write each recording's result to {_FOLDER}")
    add("--resume", action="store_true", help="go on with an interrupted run, and keep its finished recordings")
    add("--overwrite", action="store_true", help="replace earlier results")

    add = command("live", "image frames as they arrive, and print each one's figures as a line of JSON")
    add("source", type=Path, metavar="SOURCE", help="- for standard input, a pipe, a growing file, or a folder")
    add("--reference", type=Path, metavar="FILE", help="data of the body without objects (default: the first frames)")
    add("--out", **_OUT, help=f"write the result to {_FOLDER}, or to DIR/live for -")
    add("--show", action="store_true", help="open a window with the image and the curves")
    add(
        "--wait",
        type=float,
        default=10.0,
        metavar="SECONDS",
        help="end when a file or a folder has gained nothing for so long; inf waits for Ctrl-C (default: 10)",
    )
    add("--overwrite", action="store_true", help="replace an earlier result")

    add = command("simulate", "write the data that a body of known conductivity would give")
    add(
        "--conductivity",
        type=_number_or_file,
        required=True,
        metavar="NUMBER|FILE.vtu",
        help="a uniform value in S/m, which may be complex as in 1+0.2j, or a mesh with the array 'conductivity'",
    )
    add(
        "--out",
        type=Path,
        required=True,
        metavar="FILE",
        help="the file to write: .npz, .mat, .npy, .csv, .tsv or .txt",
    )
    add(
        "--noise",
        type=float,
        default=0.0,
        metavar="SHARE",
        help="add Gaussian noise with this standard deviation relative to each value, such as 0.001 (default: none)",
    )
    add("--seed", type=int, default=0, help="the seed of the random numbers of --noise (default: 0)")
    add("--overwrite", action="store_true", help="replace the file if it exists")

    add = command("check", "test whether a data file fits a setup, and say how to mend it")
    add("data", type=Path, metavar="DATA", help="a data file, preferably of the body without objects")
    add(
        "--out",
        type=Path,
        metavar="FILE.png",
        help="where to plot the data against a homogeneous body's (default: NAME-check.png for the file NAME.ext)",
    )
    add("--strict", action="store_true", help="exit with status 2 if a fault is found, and not with 0")

    add = command("setup", "print a commented setup file to start from", takes_setup=False)
    add("name", metavar="NAME", help=f"a built-in setup: {_BUILT_IN}")
    return top
