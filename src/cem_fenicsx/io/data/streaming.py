"""Series of which only the changes are wanted, so that complex values become real."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from cem_fenicsx.forward.named_protocols import touches_driven
from cem_fenicsx.instrument.frames import median_frame
from cem_fenicsx.instrument.phase import common_turn
from cem_fenicsx.io.data.files import open_series
from cem_fenicsx.io.data.recording import Recording
from cem_fenicsx.io.data.vendors.series import UNKNOWN_UNIT, Series, spread_over
from cem_fenicsx.io.setup import Setup


def open_stream(path: Path, setup: Setup) -> Series:
    """The frames of a file, of which the only series among several variables needs no name. Not collective."""
    return made_real(open_series(path, setup, only_series=True))


def of_recording(recording: Recording) -> Series:
    """The series of frames that are loaded already."""
    frames, clock = recording.frames, (recording.frame_rate, recording.times)
    warnings = tuple(warning for warning in recording.warnings if warning != UNKNOWN_UNIT)
    return made_real(Series(recording.reading, recording.protocol, len(frames), frames.__getitem__, *clock, warnings))


def made_real(series: Series) -> Series:
    """The series with complex values taken along their common phase, in the sense that is nearer to 0°."""
    sample = series.values(spread_over(series.count))
    if not np.iscomplexobj(sample):
        return series
    usual = median_frame(sample.real) + 1j * median_frame(sample.imag)
    turn = common_turn(usual, usual.real, touches_driven(series.protocol))
    return replace(series, values=lambda indices: (series.values(indices) / turn).real)
