"""Recognises the data of a tall body under a flat model.

Near an electrode the potential falls as 1/r in a tall body, and as log r in a flat one. A flat image makes up for that
with a large conductor, which a flat body may also really hold. So each gets a smooth image, and the likelier one wins.
"""

import logging
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError
from cem_fenicsx.forward.model import ForwardModel
from cem_fenicsx.forward.named_protocols import at_current
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.geometry.arrays import electrode_centres
from cem_fenicsx.instrument.blocks import usual_lengths
from cem_fenicsx.inverse.blocks import Affine, Block, Normal
from cem_fenicsx.inverse.fit import fit_parameters
from cem_fenicsx.inverse.likelihood import Errors, Inputs, Likelihood, MatrixReadout
from cem_fenicsx.inverse.posterior import Posterior
from cem_fenicsx.inverse.verdict import Finding
from cem_fenicsx.optim.levenberg_marquardt import LevenbergMarquardt
from cem_fenicsx.optim.outer import Stopping
from cem_fenicsx.runtime.machine import available_bytes, require_memory

logger = logging.getLogger(__name__)

# The images are made only if the largest values, which objects change least, have come this share of the way from
# log r to 1/r. With 16 electrodes, a hollow of half the radius leaves 0.47.
_NEAR, _TOWARDS = 0.4, 0.3
# Standard deviations of the logarithm: of a value, and of what an electrode's surroundings do to all its values.
_NOISE, _LOCAL = 0.03, 0.1
# Those of log σ. A strong object may lie deep inside either body, but a steep rim all round is what a wrong one needs.
_AT_RIM, _AT_CENTRE = 0.5, 4.0
# An image is a sum of so many bumps across the body, and is fitted roughly.
_BUMPS, _ROUGHLY = 8, LevenbergMarquardt(stopping=Stopping(relative=0.02, iterations=6))
# A flat body that costs more than this share of the tall one is in doubt.
_CLOSE = 0.8
_TEXT = (
    "The values fall off with distance as in a body that is much taller than its electrodes, and a flat image of those "
    'shows a false conductor unless it has a reference. Set [body] height = "tall", without a depth, or describe the '
    "body in 3D."
)
_IF_FLAT = " If it is a flat slice with a conductor nearly up to its wall, state its [body] depth."


def tall_body(model: ForwardModel, values: Array, expected: Array) -> list[Finding]:
    """A finding if (P, M) values are those of a tall body, given the uniform flat one's. Collective.

    It is a fault, unless the body has a depth, by which the user says that it is flat.
    """
    body, protocol = model.body, model.protocol
    if body.tall or body.mesh.topology.dim == 3 or protocol.drive != "current" or model.weak_form.own is not None:
        return []
    centres, known = electrode_centres(body), np.isfinite(values) & ~at_current(protocol) & (expected != 0)
    used = known & (values * expected > 0)
    if used.sum() < max(3 * len(centres), 0.8 * known.sum()):
        return []
    distances = np.linalg.norm(centres[:, None] - centres, axis=2)
    spreading = protocol.measure(1 / np.where(distances > 0, distances, np.inf))
    touched = (protocol.measurements_by_pattern != 0) | (protocol.patterns != 0)[:, None]
    near = used & (np.abs(expected) >= np.quantile(np.abs(expected[used]), 1 - _NEAR)) & (spreading * expected > 0)
    design = np.column_stack([np.log(spreading[near] / expected[near]), np.ones(near.sum()), touched[near]])
    if not near.any() or np.linalg.lstsq(design, np.log(values[near] / expected[near]))[0][0] < _TOWARDS:
        return []
    undriven = Protocol("current", protocol.patterns, protocol.measurements_by_pattern * known[..., None])
    try:
        require_memory(24.0 * values.size * body.comm.allreduce(len(model.points)), available_bytes(body.comm), "")
        tall = ForwardModel(replace(body, tall=True, depth=1.0), undriven)
    except InputError:
        logger.warning("The body may be much taller than its electrodes, but the memory does not suffice to test that.")
        return []
    as_tall, as_flat = (_least_cost(each, values, used, touched[used], centres) for each in (tall, model))
    unstated = not body.has_depth
    if as_flat <= as_tall * (_CLOSE if unstated else 1):
        return []
    return [Finding(_TEXT + _IF_FLAT * unstated, fault=unstated and as_flat > as_tall)]


class _Logarithms:
    """The `Simulation` of log |value| for the `used` values, from log σ and an `offset` of each of those outputs."""

    distributed = ("log_conductivity",)

    def __init__(self, model: ForwardModel, used: np.ndarray) -> None:
        self.comm, self._model, self._used = model.comm, model, used

    def _solved(self, inputs: Inputs) -> tuple[Any, Array]:
        conductivity = np.exp(np.clip(inputs["log_conductivity"], -12, 12))
        solution = self._model.solution(conductivity, usual_lengths(self._model))
        values = self._model.protocol.measure(solution.transfer)[self._used]
        return solution, np.copysign(np.maximum(np.abs(values), 1e-3 * np.median(np.abs(values))), values)

    def predict(self, inputs: Inputs) -> Array:
        return np.log(np.abs(self._solved(inputs)[1])) + inputs["offset"]

    def derivative(self, inputs: Inputs, name: str) -> Array:
        solution, values = self._solved(inputs)
        if name == "offset":
            return np.eye(len(values))
        return solution.conductivity[:, None] * self._model.data_derivative(solution)[:, self._used.ravel()] / values


@dataclass(frozen=True, eq=False)
class _CauchyLevels:
    """The `Levels` that make a sum of squares touch Cauchy's loss, which keeps gross errors from deciding."""

    deviations: Any = None

    def renewed(self, residual: Array, freedom: Array) -> Self:
        return type(self)(np.hypot(1, residual / 2))


def _least_cost(model: ForwardModel, values: Array, used: np.ndarray, touched: np.ndarray, centres: Array) -> float:
    """Twice the negative log posterior of a smooth log σ, fitted to log |values|."""
    nodes = np.concatenate(model.comm.allgather(model.points))
    step = np.ptp(nodes, axis=0).max() / _BUMPS
    grid = np.unique(np.round((nodes - nodes.min(axis=0)) / step), axis=0) * step + nodes.min(axis=0)
    bumps = np.exp(-(((model.points[:, None] - grid) / step) ** 2).sum(axis=2)) * np.sqrt(2 / np.pi)
    depths = np.linalg.norm(grid[:, None] - centres, axis=2).min(axis=1)
    bumps *= np.interp(depths / depths.max(), (0.2, 1), (_AT_RIM, _AT_CENTRE))
    # A value near a zero has a large relative error.
    data, simulation = np.log(np.abs(values[used])), _Logarithms(model, used)
    errors = Errors.independent(_NOISE * np.hypot(1, 0.2 * np.exp(np.median(data) - data)))
    # The last offset is the background, which is nearly free.
    offsets = np.vstack([_LOCAL * touched.T, np.full(len(data), 10.0)])
    level = np.median(data - simulation.predict({"log_conductivity": 0 * bumps[:, 0], "offset": 0.0}))
    blocks = tuple(
        Block(name, name, Affine(slopes), Normal(np.zeros(len(slopes)), 1.0), np.zeros(len(slopes)), stride=3.0)
        for name, slopes in (("log_conductivity", bumps.T), ("offset", offsets))
    )
    likelihood = Likelihood(simulation, MatrixReadout(sparse.eye_array(len(data), format="csr")), errors, data - level)
    fit = fit_parameters(Posterior(likelihood, blocks, levels=_CauchyLevels()), _ROUGHLY)
    priors = fit.posterior.prior_residual(fit.posterior.start)
    return model.comm.bcast(float(priors @ priors + 4 * np.log1p(fit.laplace.misfit**2 / 4).sum()))
