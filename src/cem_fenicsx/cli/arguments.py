"""The commands and their options."""

import argparse
import os
import re
from pathlib import Path
from typing import Any, NoReturn

from cem_fenicsx import __version__
from cem_fenicsx.errors import InputError

_SETUP = "a TOML setup file, or one of kit4, ktc2023, act5, rpi-chest, chest-16, chest-32, tank, cylinder, skin"
_EPILOG = (
    "Exit status: 0 done; 2 bad input; 3 not converged or not to be trusted, with the image written. "
    "All commands run under mpirun."
)


def launcher_rank() -> int:
    """This process's rank as the MPI launcher tells it, which is known without starting MPI."""
    names = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
    return next((int(os.environ[name]) for name in names if name in os.environ), 0)


class _Parser(argparse.ArgumentParser):
    """Speaks once, however many ranks run it."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")

    def _print_message(self, message: str, file: Any = None) -> None:
        if launcher_rank() == 0:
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

    def command(name: str, purpose: str) -> Any:
        return commands.add_parser(
            name, help=purpose, description=purpose.capitalize() + ".", epilog=_EPILOG
        ).add_argument

    add = command("demo", "reconstruct two simulated objects in a water tank")
    add("--out", type=Path, required=True, metavar="DIR", help="the result goes to DIR/demo")
    add("--overwrite", action="store_true", help="replace an earlier result")

    add = command("reconstruct", "make an image of each data file")
    add("data", type=Path, nargs="+", metavar="DATA", help="data files, or folders of Sciospec frames")
    add("--setup", required=True, help=_SETUP)
    add("--reference", type=Path, metavar="FILE", help="data of the same body without objects, to calibrate on")
    add("--out", type=Path, required=True, metavar="DIR", help="each file's result goes to DIR/<its stem>")
    add("--segment", action="store_true", help="also label the resistive and the conductive objects")
    add("--linear", action="store_true", help="one-step linear difference imaging, for long series")
    add(
        "--uncertainty",
        action=argparse.BooleanOptionalAction,
        help="the standard deviation (default: for single frames on up to 6000 nodes)",
    )
    add("--no-pictures", dest="pictures", action="store_false", help="write no PNG or GIF files")
    add("--resume", action="store_true", help="go on with an interrupted run")
    add("--overwrite", action="store_true", help="replace earlier results")

    add = command("sweep", "make an image at each frequency, and plot each object's spectrum")
    add("data", type=Path, nargs="+", metavar="DATA", help="one file of several frequencies, or one file for each")
    add("--setup", required=True, help=_SETUP)
    add("--frequencies", type=float, nargs="+", metavar="HZ", help="of the files (default: from names like 10kHz)")
    add("--reference", type=Path, nargs="+", metavar="FILE", help="the body without objects, at those frequencies")
    add("--reference-frequency", type=float, metavar="HZ", help="image the change from this one of the frequencies")
    add("--out", type=Path, required=True, metavar="DIR", help="the results go to DIR/sweep, or DIR/<the file's stem>")
    add("--no-pictures", dest="pictures", action="store_false", help="write no PNG files")
    add("--overwrite", action="store_true", help="replace an earlier result")

    add = command("monitor", "image the changes in recordings over time, and report their breaths")
    add("data", type=Path, nargs="+", metavar="DATA", help="recordings: vendors' files, or any files of many frames")
    add("--setup", required=True, help=_SETUP)
    add("--reference", type=Path, metavar="FILE", help="the baseline (default: from each recording itself)")
    add("--out", type=Path, required=True, metavar="DIR", help="each recording's result goes to DIR/<its stem>")
    add("--overwrite", action="store_true", help="replace earlier results")

    add = command("simulate", "write the data that a conductivity gives")
    add("--setup", required=True, help=_SETUP)
    add(
        "--conductivity",
        type=_number_or_file,
        required=True,
        metavar="NUMBER|FILE.vtu",
        help="in S/m; 1+0.2j is complex",
    )
    add("--out", type=Path, required=True, metavar="FILE", help="ending in .npz, .mat, .npy, .csv, .tsv or .txt")
    add("--noise", type=float, default=0.0, metavar="SHARE", help="Gaussian noise relative to each value")
    add("--seed", type=int, default=0, help="of the noise")
    add("--overwrite", action="store_true", help="replace the file")

    add = command("check", "test whether a data file fits a setup, and say how to mend it")
    add("data", type=Path, metavar="DATA", help="best a frame without objects")
    add("--setup", required=True, help=_SETUP)
    add("--out", type=Path, metavar="FILE.png", help="the plot of data against fit (default: <stem>-check.png)")
    add("--strict", action="store_true", help="exit with 2 if there is a fault")

    add = command("setup", "print a commented setup file to start from")
    add("name", metavar="NAME", help=_SETUP.partition("or ")[2])
    return top
