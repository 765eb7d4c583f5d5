"""The optimiser, in 2D."""

import numpy as np

import cem_fenicsx as cem
from cem_fenicsx.imaging.experiment import calibrated_model
from cem_fenicsx.imaging.frame_problem import FrameProblem
from cem_fenicsx.imaging.inverse_model import Settings
from cem_fenicsx.optim.pdps import Memory, Splitting
from cem_fenicsx.optim.subproblem import Subproblem
from speed.timing import best_of, paper_case


def defaults_against_paper(_):
    prior, scene = paper_case(3, "quick")

    def solve(solver):
        runs = [
            cem.reconstruct(scene.model, *scene.frames, prior=prior, solver=solver, **scene.settings) for _ in "abc"
        ]
        return min((run.summary for run in runs), key=lambda summary: summary["iterate_seconds"][-1])

    paper, ours = solve(cem.RIPGN.as_in_paper()), solve(cem.RIPGN())
    goal = 1.001 * paper["objective"][-1]
    whole = [run["seconds"]["solver"] for run in (paper, ours)]
    first = [
        next((t for t, j in zip(r["iterate_seconds"], r["objective"], strict=True) if j <= goal), np.nan)
        for r in (paper, ours)
    ]
    excess = 100 * (ours["objective"][-1] / paper["objective"][-1] - 1)
    yield (
        "Case 3 in 2D, defaults against the paper's settings",
        f"{whole[0] / whole[1]:.0f} times faster ({whole[1]:.2f} s against {whole[0]:.1f} s), "
        f"objective {excess:+.3f} %; {first[0] / first[1]:.0f} times to the first iterate within 0.1 %",
        "10 times",
    )


def one_iteration(_):
    """Against the two products with the whole reduced Jacobian, of which the solver rotates weak rows away."""
    for count, size in ((16, 0.0027), (32, 0.0027), (32, 0.0013)):
        yield _iteration_row(count, size)


def _iteration_row(count, size):
    body = cem.disc(0.1, electrodes=count, electrode_width=0.3 / count, conductivity_size=size)
    model = cem.ForwardModel(body, cem.named_protocol("adjacent", count), degree=1)
    settings = Settings(prior=cem.TotalVariation(), noise=cem.Noise(relative=1e-3, model_error=0.0))
    posed = FrameProblem(calibrated_model(model, model.solve(1.0), settings), model.solve(1.1))
    problem, x = posed.stages[0], posed.start.array_r.copy()
    linearisation = problem.operator.linearise(posed.start)
    jacobian, dual = linearisation.jacobian, linearisation.residual
    products = best_of(9, lambda _: [(jacobian.apply(x), jacobian.adjoint(dual)) for _ in range(40)])
    splittings = [Splitting(Subproblem(problem, linearisation, x), None, b, Memory()) for b in ("directions", "blocks")]
    default, whole = (best_of(9, lambda _, s=splitting: s.advance(40)) for splitting in splittings)
    return (
        f"One PDPS iteration, {len(x)} unknowns and {len(dual)} rows",
        f"{default / products:.2f} times the two products ({25e3 * default:.0f} µs); "
        f"{whole / products:.2f} with every row kept",
        "1.5 times",
    )


def linear_imaging(_):
    model = cem.ForwardModel(
        cem.disc(0.1, electrode_width=0.02), cem.named_protocol("adjacent", 16, convention="eidors")
    )
    water = model.solve(1.0)
    image, frames = (
        cem.LinearDifference(model, water),
        water * np.random.default_rng(0).normal(1, 0.01, (2000, *water.shape)),
    )
    together, singly = best_of(3, lambda _: image(frames)), best_of(3, lambda _: [image(frame) for frame in frames])
    yield (
        f"Linear difference imaging, 16 electrodes, {image(water).size} nodes",
        f"{2000 / together:,.0f} frames a second in a batch, {2000 / singly:,.0f} one by one",
        "2,000",
    )
