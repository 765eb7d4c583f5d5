"""One of each extension that docs/architecture.md describes, on data from a finer mesh."""

import ast
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
from scenes import METAL, WATER, centre_of, distance, frame, tank

import cem_fenicsx as cem
from cem_fenicsx.imaging.experiment import calibrated_model
from cem_fenicsx.imaging.frame_problem import FrameProblem
from cem_fenicsx.imaging.inverse_model import Settings
from cem_fenicsx.inverse.blocks import Block, Normal
from cem_fenicsx.inverse.fit import fit_parameters
from cem_fenicsx.optim.levenberg_marquardt import LevenbergMarquardt
from cem_fenicsx.optim.outer import Solver, Step


class Slope:
    """A map: log σ rises along x and y."""

    def __init__(self, points):
        self.rows = points.T / 0.1

    def __call__(self, x):
        return x @ self.rows

    def derivative(self, x):
        return self.rows


@dataclass(frozen=True)
class OneLevel:
    """An error term: all errors are larger than the whitening expects by one factor."""

    deviations: np.ndarray | None = None

    def renewed(self, residual, freedom):
        return OneLevel(np.full_like(residual, np.sqrt(residual @ residual / freedom.sum())))


@pytest.mark.mpi
def test_a_new_map_block_and_error_term():
    model, fine, random = tank(0.02), tank(0.01), np.random.default_rng(0)
    points = cem.Field(fine.conductivity_space).points
    data = fine.protocol.measure(fine.solution(WATER * np.exp(points @ [3.0, -1.0])).transfer)
    settings = Settings(noise=cem.Noise(absolute=1e-3, model_error=0.0, loss="squares"))
    inverse = calibrated_model(model, fine.solve(WATER), settings)
    calibrated = FrameProblem(inverse, data + 3e-3 * random.normal(size=data.shape)).frame
    block = Block("slope", "log_ratio", Slope(inverse.field.points), Normal(np.zeros(2), 1.0), np.zeros(2))
    fit = fit_parameters(replace(calibrated.posterior.having(block), levels=OneLevel()), LevenbergMarquardt())
    assert fit.posterior.start["slope"] == pytest.approx([0.3, -0.1], abs=0.02)
    assert fit.posterior.levels.deviations == pytest.approx(3, rel=0.15)
    assert calibrated.estimate(fit).background == pytest.approx(WATER, rel=0.01)


class Ridge(cem.Prior):
    """A prior: Tikhonov's."""

    def regularisers(self, context):
        return [cem.Regulariser(pointwise=cem.SquaredDistance(1e4 * context.field.volumes / context.field.measure))]


class GaussNewton(Solver):
    """A solver for that prior, on one rank."""

    def steps(self, problem, state):
        while True:
            linear, (slope, curvature) = (
                problem.operator.linearise(state.x),
                problem.pointwise.derivatives(state.x.array),
            )
            rows = linear.jacobian.columns
            state.x.array[:] -= np.linalg.solve(rows @ rows.T + np.diag(curvature), rows @ linear.residual + slope) / 2
            problem.bounds.prox(state.x.array)
            yield Step(problem.objective(state.x))


def test_a_new_prior_and_solver():
    result = cem.reconstruct(tank(0.02), frame(METAL), frame(seed=1), prior=Ridge(), solver=GaussNewton())
    assert result.converged and distance(centre_of(result, 1), METAL[0]) < 0.012


def test_no_two_public_classes_share_a_name():
    trees = (ast.parse(path.read_text()) for path in Path(cem.__file__).parent.rglob("*.py"))
    names = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and not name.startswith("_")] == []
