"""Reconstruction from arrays: the main entry of the Python interface."""

import logging
import platform
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from typing import Any, Self

from petsc4py import PETSc

import dolfinx
import numpy as np
import scipy
from numpy.typing import ArrayLike

from cem_fenicsx import __version__
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.geometry.arrays import gather_electrodes
from cem_fenicsx.inverse.calibration import Calibration
from cem_fenicsx.inverse.noise import Noise
from cem_fenicsx.inverse.priors import Prior
from cem_fenicsx.inverse.reconstruction import Inversion, Method, Task
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.optim.outer import Solver, State
from cem_fenicsx.parallel import single_threaded_blas
from cem_fenicsx.workflow.result import Result
from cem_fenicsx.workflow.settings import method_of

logger = logging.getLogger(__name__)

type Progress = Callable[[State], None]

# A misfit of more standard deviations than this is worth a warning.
_POOR_FIT = 4.0


class Clock:
    """Seconds by stage, since the clock was made or since `began` on `time.perf_counter`."""

    def __init__(self, began: float | None = None) -> None:
        self._began = time.perf_counter() if began is None else began
        self._stages: dict[str, float] = {}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Time a block."""
        began = time.perf_counter()
        yield
        self._stages[name] = self._stages.get(name, 0.0) + time.perf_counter() - began

    def seconds(self) -> dict[str, float]:
        """The stages and the total so far."""
        return self._stages | {"total": time.perf_counter() - self._began}


class Reconstructor:
    """Reconstructs any number of frames, and calibrates once. The arguments are those of `reconstruct`."""

    def __init__(
        self,
        model: ForwardModel,
        reference: ArrayLike | None = None,
        *,
        prior: Prior | None = None,
        noise: Noise | None = None,
        solver: Solver | None = None,
        calibration: Calibration | None = None,
        dense_jacobian: bool | None = None,
    ) -> None:
        given: dict[str, Any] = {"prior": prior, "noise": noise, "solver": solver, "calibration": calibration}
        method = Method(
            dense_jacobian=dense_jacobian, **{name: value for name, value in given.items() if value is not None}
        )
        self._inversion = Inversion(model, reference, method)

    @classmethod
    def from_setup(cls, setup: Setup, model: ForwardModel, reference: ArrayLike | None = None) -> Self:
        """With the setup's `[prior]`, `[noise]`, `[solver]` and `[calibration]`."""
        return cls(model, reference, **vars(method_of(setup)))

    def __call__(self, data: ArrayLike, *, uncertainty: bool = False, progress: Progress | None = None) -> Result:
        """The result for one frame. Collective."""
        return solve_frame(self._inversion, data, uncertainty=uncertainty, progress=progress)


def reconstruct(
    model: ForwardModel,
    data: ArrayLike,
    reference: ArrayLike | None = None,
    *,
    prior: Prior | None = None,
    noise: Noise | None = None,
    solver: Solver | None = None,
    calibration: Calibration | None = None,
    dense_jacobian: bool | None = None,
    uncertainty: bool = False,
    progress: Progress | None = None,
) -> Result:
    """Recover the conductivity from one frame. Collective: every rank passes the same arrays.

    Args:
        model: The body and its protocol.
        data: [pattern, measurement] in V or A, with NaN for what is missing; or [repeat, pattern, measurement].
        reference: The same for the homogeneous body. Without it the image is absolute.
        prior: `FewObjects()` by default.
        noise: Estimated from the data by default.
        solver: `RIPGN()` by default.
        calibration: What is fitted beside the image.
        dense_jacobian: Whether to store the Jacobian; by default wherever it fits in memory.
        uncertainty: Whether to compute `Result.standard_deviation`.
        progress: Called on every rank with the solver's `State` after each iteration.
    """
    settings: dict[str, Any] = {"prior": prior, "noise": noise, "solver": solver, "calibration": calibration}
    reconstructor = Reconstructor(model, reference, dense_jacobian=dense_jacobian, **settings)
    return reconstructor(data, uncertainty=uncertainty, progress=progress)


def solve_frame(
    inversion: Inversion,
    data: ArrayLike,
    *,
    uncertainty: bool,
    progress: Progress | None,
    resume: Callable[[Task], State | None] | None = None,
    clock: Clock | None = None,
) -> Result:
    """Pose and solve one frame, from the state that `resume` finds for its task if any, and describe it."""
    clock, model, field = clock or Clock(), inversion.model, inversion.field
    with single_threaded_blas():
        with clock.stage("calibration"):
            task = inversion.task(data)
        with clock.stage("solver"):
            start = (resume and resume(task)) or task.posed.start
            state = inversion.method.solver.solve(task.posed.problems, start, progress)
            estimate, report = task.estimate(state), task.report(state)
        spread = None
        if uncertainty:
            with clock.stage("uncertainty"):
                spread = field.function(task.standard_deviation(state), "standard_deviation")
    if report["misfit_over_noise"] > _POOR_FIT and report["relative_misfit"] > 0.01:
        logger.warning(
            "The image leaves a misfit of %.0f times the noise, so the data may not fit the setup. "
            "Run `cem-fenicsx check` on them.",
            report["misfit_over_noise"],
        )
    summary = history(state) | {
        "background": estimate.background,
        "contact_impedance": estimate.contact_impedance.tolist(),
    }
    summary |= report | description(inversion) | {"seconds": clock.seconds()}
    conductivity = field.function(estimate.conductivity, "conductivity")
    return Result(conductivity, summary, task.frame.values, estimate.fit, spread, gather_electrodes(model.body))


def history(state: State) -> dict[str, Any]:
    """The part of a summary that tells how the solver went."""
    return {
        "status": state.status.value,
        "objective": state.objective,
        "iterate_seconds": state.seconds,
        "relaxations": state.relaxations,
        "inner_iterations": state.inner_iterations,
    }


def description(inversion: Inversion) -> dict[str, Any]:
    """The part of a summary that all frames share."""
    model = inversion.model
    return {
        "data_unit": "V" if model.protocol.drive == "current" else "A",
        "settings": settings_of(inversion.method) | {"dense_jacobian": inversion.dense},
        "model": {
            "electrodes": model.body.electrode_count,
            "drive": model.protocol.drive,
            "degree": model.degree,
            "depth": model.body.depth,
            "potential_dofs": model.potential_space.dofmap.index_map.size_global,
            "conductivity_dofs": model.conductivity_space.dofmap.index_map.size_global,
            "reference": inversion.reference is not None,
            "ranks": model.comm.size,
        },
        "versions": {
            "cem-fenicsx": __version__,
            "dolfinx": dolfinx.__version__,
            "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
            "numpy": np.__version__,
            "scipy": scipy.__version__,
            "python": platform.python_version(),
        },
    }


def settings_of(value: Any) -> Any:
    """Settings as JSON values. A large array is named by its shape."""
    if is_dataclass(value):
        return {"class": type(value).__name__} | {f.name: settings_of(getattr(value, f.name)) for f in fields(value)}
    if isinstance(value, np.ndarray):
        return value.tolist() if value.size <= 10_000 else f"an array of shape {value.shape}"
    return value
