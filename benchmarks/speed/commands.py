"""What a user waits for."""

from accuracy.tanks import Instrument
from speed.timing import best_of, command


def whole_commands(data):
    yield "`cem-fenicsx --help`", f"{best_of(5, lambda _: command('--help')):.2f} s", "about 0.2 s"
    ktc = Instrument("ktc2023", data / "ktc2023", "ref.mat")
    ktc.relative(ktc.reference)
    seconds = [best_of(1, lambda _, k=k: ktc.image(f"data{k}.mat")) for k in (1, 2, 3, 4)]
    yield "One KTC2023 target after calibration, mean of four", f"{sum(seconds) / 4:.1f} s", "about 2 s"
