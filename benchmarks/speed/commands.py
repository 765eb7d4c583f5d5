"""What a user waits for."""

import subprocess
import sys
import tempfile

from accuracy.tanks import Instrument
from speed.timing import best_of


def _command(*arguments):
    subprocess.run([sys.executable, "-m", "cem_fenicsx", *map(str, arguments)], check=True, capture_output=True)


def whole_commands(data):
    yield "`cem-fenicsx --help`", f"{best_of(5, lambda _: _command('--help')):.2f} s", "about 0.2 s"
    files = [data / "kit4/datamat_4_1.mat", "--reference", data / "kit4/datamat_1_0.mat"]
    with tempfile.TemporaryDirectory() as out:
        seconds = best_of(3, lambda _: _command("reconstruct", *files, "--setup", "kit4", "--out", out, "--overwrite"))
    yield "`cem-fenicsx reconstruct` of KIT4 4_1, with its pictures", f"{seconds:.1f} s", "6 s"
    ktc = Instrument("ktc2023", data / "ktc2023", "ref.mat")
    ktc.relative(ktc.reference)
    seconds = [best_of(1, lambda _, k=k: ktc.image(f"data{k}.mat")) for k in (1, 2, 3, 4)]
    yield "One KTC2023 target after calibration, mean of four", f"{sum(seconds) / 4:.1f} s", "about 2 s"
