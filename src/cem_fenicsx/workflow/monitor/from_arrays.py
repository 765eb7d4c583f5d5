"""Changes over time from arrays: of a whole recording, or of one frame after another."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.imaging.change_model import on_own_nodes, uniform_conductivity
from cem_fenicsx.imaging.linear import ChangeImaging
from cem_fenicsx.imaging.places import Places
from cem_fenicsx.instrument.faults import Source
from cem_fenicsx.instrument.frames import checked_frames, median_frame
from cem_fenicsx.inverse.verdict import Verdict, judge
from cem_fenicsx.io.data import Recording
from cem_fenicsx.io.data.streaming import made_real, of_recording
from cem_fenicsx.io.data.vendors.series import Series, spread_over
from cem_fenicsx.io.periods import periods_of, read_periods
from cem_fenicsx.runtime.parallel import on_root, single_threaded_blas
from cem_fenicsx.workflow.monitor.follow import baseline_of, check_periods, follow, sample_of
from cem_fenicsx.workflow.monitor.result import PERIOD_RESULTS, Changes

# A live monitor looks for failing electrodes in this many of the last frames, and as often.
_WATCHED = 256


def monitor(
    model: ForwardModel,
    frames: ArrayLike | Iterable[ArrayLike] | Recording,
    reference: ArrayLike | Recording | None = None,
    frame_rate: float | None = None,
    *,
    periods: str | os.PathLike[str] | Iterable[Mapping[str, Any]] | None = None,
) -> Changes:
    """Image the changes in a recording, and find its breaths. Collective: every rank passes the same frames.

    Only relative changes are used, so the unit, the gain and the sign of each value do not matter. Only under
    a form that is nonlinear in σ must the values be in V or A, since they then tell the baseline's conductivity.

    Args:
        model: The forward model, with the body and the protocol.
        frames: The values as [frame, pattern, measurement] with NaN for what is missing, or any iterable
            of frames. A recording from `read_data` brings its own protocol and frame rate.
        reference: The baseline: one frame, or several whose median is taken. By default it is the
            end of expiration, or without breaths the median frame.
        frame_rate: The number of frames a second.
        periods: A table's file, or one dictionary a period, with `start` and `end` in s and optionally `name`, `peep`
            and `driving_pressure`. By default the periods are the stretches of steady breathing.

    Example:
        >>> body = cem.disc(0.1, electrodes=8, electrode_width=0.02, mesh_size=0.02)
        >>> model = cem.ForwardModel(body, cem.named_protocol("adjacent", 8))
        >>> frames = [model.solve(conductivity) for conductivity in (1.0, 1.01, 1.02)]
        >>> changes = cem.monitor(model, frames, reference=frames[0], frame_rate=10)
        >>> changes.change.shape, changes.waveform.round(2).tolist(), changes.breaths_per_minute
        ((3, 64, 64), [0.0, 0.01, 0.02], None)
    """
    _check_model(model)
    series = _series_of(frames, model.protocol, "frames", _checked_rate(frame_rate))
    resting = None if reference is None else _reference_of(reference, series.protocol)
    table = None
    if isinstance(periods, str | os.PathLike):
        table = on_root(model.comm, lambda: read_periods(Path(periods), results=PERIOD_RESULTS))
    elif periods is not None:
        table = periods_of(periods)
    if table:
        check_periods(series, table.spans)
    imaging = _linearised(model, series.protocol, lambda: baseline_of(series, resting))
    changes = replace(follow(imaging, series, resting, table), _comm=model.comm)
    Verdict(changes.status, changes.warnings).log()
    return changes


class Monitor:
    """Images one frame after another, as they come from a live instrument.

    It watches the last frames for failing electrodes, leaves those out, and takes them back when they recover.
    Making it is collective. Calling it is not, and takes about a millisecond for most frames.

    Args:
        model: The forward model, with the body and the protocol.
        reference: The baseline: one frame, or several whose median is taken. By default it is the first frame.

    Attributes:
        status: The word `"converged"`, or why the last frame has no image or its image is not to be trusted.
        warnings: Sentences on what is doubtful in the baseline, and on what is left out at present.

    Example:
        >>> body = cem.disc(0.1, electrodes=8, electrode_width=0.02, mesh_size=0.02)
        >>> model = cem.ForwardModel(body, cem.named_protocol("adjacent", 8))
        >>> live = cem.Monitor(model)
        >>> [round(float(np.nanmean(live(model.solve(conductivity)))), 2) for conductivity in (1.0, 1.02)]
        [0.0, 0.02]
    """

    def __init__(self, model: ForwardModel, reference: ArrayLike | Recording | None = None) -> None:
        _check_model(model)
        self._baseline = None if reference is None else median_frame(_reference_of(reference, model.protocol))
        self._model: ForwardModel | None = model
        self._protocol = model.protocol
        if model.homogeneous or self._baseline is not None:
            self._linearise(cast(Array, self._baseline))
        else:
            require(
                model.comm.size == 1,
                "Under a form that is nonlinear in σ, several ranks need the baseline at once. Pass a reference.",
            )
        self._recent: deque[Array] = deque(maxlen=_WATCHED)
        self._count = 0
        self.status, self.warnings = judge([])

    def __call__(self, frame: ArrayLike) -> np.ndarray:
        """Give the image of Δσ/σ, laid out as in `Changes`, for one frame of [pattern, measurement] values.

        That of a spoilt frame is all NaN, and `status` says why.
        """
        require(not np.iscomplexobj(frame), "The frame is complex. Pass its real part, or its magnitude.")
        values = checked_frames(frame, self._protocol, "frame's values")
        require(len(values) == 1, f"These are {len(values)} frames. Pass one at a time, or all to `monitor`.")
        with single_threaded_blas():
            # While few frames are there, it looks again whenever their number has doubled.
            if (count := self._count + 1) % _WATCHED == 0 or count.bit_count() == 1:
                self._look_again(values[0])
            self._recent.append(values[0])
            self._count, examined = count, self._imaging.examine(values)
            amounts = self._imaging.changes.amounts(examined.frames)[0]
        findings = [*examined.findings.get(0, ()), *self._imaging.findings]
        self.status, self.warnings = judge(findings, imaged=not examined.faulty).log(known=self.warnings)
        return self._places.images(amounts @ self._basis * (np.nan if examined.faulty else 1))

    def _linearise(self, baseline: Array) -> None:
        """Make the linear model unless that is done, and let go of the forward model."""
        if self._model is not None:
            self._imaging, self._model = _linearised(self._model, self._protocol, lambda: baseline), None
            self._places = Places.of(self._imaging.model.mesh)
            self._basis = self._imaging.model.basis(self._places.points).astype(np.float32)

    def _look_again(self, newest: Array) -> None:
        baseline = newest if self._baseline is None else self._baseline
        self._linearise(baseline)
        # The newest frame is examined by itself, and must not spoil those that follow.
        self._imaging.refer_to(baseline, np.array(self._recent if len(self._recent) > 2 else [baseline]), Source())
        self._baseline = baseline


def _linearised(model: ForwardModel, protocol: Protocol, baseline: Callable[[], Array]) -> ChangeImaging:
    """If the form is not homogeneous in σ, relative changes depend on the conductivity, which the baseline tells."""
    nodal = on_own_nodes(model, protocol)
    return ChangeImaging(nodal, model.body, 1.0 if nodal.homogeneous else uniform_conductivity(nodal, baseline()))


def _check_model(model: object) -> None:
    require(isinstance(model, ForwardModel), f"The model must be a ForwardModel, not {type(model).__name__}.")


def _checked_rate(rate: float | None) -> float | None:
    require(
        rate is None or (isinstance(rate, Real) and 0 < rate < np.inf),
        f"The frame rate must be a positive number in 1/s, not {rate!r}.",
    )
    return rate and float(rate)


def _reference_of(reference: ArrayLike | Recording, protocol: Protocol) -> Array:
    if isinstance(reference, Recording):
        return replace(reference, frames=sample_of(of_recording(reference))).aligned_to(protocol)
    return sample_of(_series_of(reference, protocol, "reference's values", None))


def _series_of(frames: object, protocol: Protocol, name: str, rate: float | None) -> Series:
    """The series of a recording, of an array or an iterable of frames, or of one frame."""
    if isinstance(frames, Recording):
        series = of_recording(frames)
        return series if rate is None else replace(series, frame_rate=rate, times=None)
    if not isinstance(frames, np.ndarray):
        require(
            isinstance(frames, Iterable) and not isinstance(frames, str),
            f"The {name} are not an array. Read a file with read_data.",
        )
        # An instrument may hand over the same buffer each time.
        frames = [np.ma.array(frame, copy=True) for frame in frames]  # type: ignore[attr-defined]
        require(len({frame.shape for frame in frames}) == 1, f"The {name} are none, or differ in shape.")
        frames = np.ma.stack(frames)
    array = frames
    if array.ndim == 2 and array.shape != protocol.shape and array.shape[1] == np.prod(protocol.shape):
        array = array.reshape(len(array), *protocol.shape)
    array = array if array.ndim >= 3 else array[None]
    require(len(array), f"The {name} are none. Pass at least one frame.")
    plain = made_real(Series("array", protocol, len(array), array.__getitem__, rate))

    def values(indices: np.ndarray) -> Array:
        block = plain.values(indices)
        return checked_frames(block[0] if array.ndim == 2 else block, protocol, name)

    values(spread_over(len(array)))
    return replace(plain, values=values)
