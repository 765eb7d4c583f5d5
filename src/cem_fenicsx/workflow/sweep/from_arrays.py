"""A sweep from arrays."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cem_fenicsx.errors import naming, require
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.imaging.settings import Settings
from cem_fenicsx.instrument.calibration import Calibration
from cem_fenicsx.instrument.frames import checked_frames
from cem_fenicsx.instrument.noise import Noise
from cem_fenicsx.inverse.priors import Prior
from cem_fenicsx.optim.outer import Solver
from cem_fenicsx.workflow.reconstruct.one_frame import Progress
from cem_fenicsx.workflow.result import Result
from cem_fenicsx.workflow.sweep.result import Sweep, folder_name, sweep_of
from cem_fenicsx.workflow.sweep.solver import SweepSolver


def sweep(
    model: ForwardModel,
    data: Mapping[float, ArrayLike],
    reference: Mapping[float, ArrayLike] | ArrayLike | None = None,
    *,
    reference_frequency: float | None = None,
    prior: Prior | None = None,
    noise: Noise | None = None,
    solver: Solver | None = None,
    calibration: Calibration | None = None,
    progress: Progress | None = None,
) -> Sweep:
    """Image each of several frequencies, and follow the objects through them. Collective.

    The arguments that are not listed here are those of `reconstruct`.

    Args:
        data: The real or complex [pattern, measurement] values, or repeats of them, by their frequency in Hz.
        reference: Such data of the same body without objects, or one array for all frequencies.
        reference_frequency: In place of a reference, the frequency in `data` from which the change is imaged.

    Example:
        >>> import cem_fenicsx as cem
        >>> body = cem.disc(0.1, electrodes=8, electrode_width=0.02, mesh_size=0.02)
        >>> model = cem.ForwardModel(body, cem.named_protocol("adjacent", 8))
        >>> found = cem.sweep(model, {1e3: model.solve(1.1), 1e5: model.solve(1.2)}, reference=model.solve(1.0))
        >>> [round(result.background, 1) for result in found.results.values()]
        [1.1, 1.2]
    """
    require(isinstance(model, ForwardModel), f"The model must be a ForwardModel, not {type(model).__name__}.")
    require(
        isinstance(data, Mapping) and all(isinstance(f, Real) and 0 < f < np.inf for f in data),
        "The data must be a dictionary of arrays by their frequencies in Hz, which are positive.",
    )
    require(len(set(map(folder_name, data))) == len(data), "Two frequencies agree to six digits. Pass each once.")
    require(len(data) > 1, "One frequency is no sweep. Use `reconstruct`.")
    if reference_frequency is not None:
        require(reference is None, "Pass reference or reference_frequency, not both.")
        require(reference_frequency in data, f"reference_frequency: there are no data at {reference_frequency} Hz.")
        reference = data[reference_frequency]
    references: dict[float, Any] = {}
    for frequency in sorted(data.keys() - {reference_frequency}):
        with naming(f"At {frequency:g} Hz"):
            require(not isinstance(reference, Mapping) or frequency in reference, "the reference has no values.")
            references[frequency] = rest = reference[frequency] if isinstance(reference, Mapping) else reference
            checked_frames(data[frequency], model.protocol, "data", real=False)
            if rest is not None:
                checked_frames(rest, model.protocol, "reference", real=False)

    given: dict[str, Any] = {"prior": prior, "noise": noise, "solver": solver, "calibration": calibration}
    settings = Settings(**{name: value for name, value in given.items() if value is not None})
    images = SweepSolver(settings, differential=reference_frequency is not None, progress=progress)
    results: dict[float, Result] = {}
    for frequency, rest in references.items():
        if not results or isinstance(reference, Mapping):
            images.calibrate(model, rest)
        results[float(frequency)] = images.image(float(frequency), data[frequency])
    return sweep_of(results, reference_frequency)
