"""How far balanced and unbalanced PDPS get on the subproblems of a case, for each primal step t."""

import numpy as np

import cem_fenicsx as cem
from cem_fenicsx.imaging.frame_problem import FrameProblem
from cem_fenicsx.imaging.reference import calibrated_model
from cem_fenicsx.imaging.settings import Settings
from cem_fenicsx.optim.subproblem import Subproblem
from cem_fenicsx.runtime.parallel import single_threaded_blas
from paper.study import Study

# The steps, the number of subproblems and the iterations of each.
_EFFORT = {
    "tiny": ([1e-7, 1e-6], 2, 200),
    "quick": ([1e-8, 1e-7, 1e-6, 1e-5, 1e-4], 4, 2000),
    "full": ([1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3], 8, 6000),
}


def step_length_study(study: Study) -> dict:
    """J_k(x̃) as [subproblem, step] for each kind of balance. The outer iteration follows t = 1e-6 at w = 3/4."""
    steps, subproblems, iterations = _EFFORT[study.size]
    values: dict = {"blocks": [], "none": []}
    with single_threaded_blas():
        scene = study.scene
        inverse = calibrated_model(scene.model, None, Settings(prior=study.case.prior, **scene.settings))
        posed = FrameProblem(inverse, scene.frames[0])
        problem, x = posed.stages[0], posed.start
        for _ in range(subproblems):
            subproblem = Subproblem(problem, problem.operator.linearise(x), x.array_r.copy(), 1e-10)
            now = problem.objective(x)
            for balance, table in values.items():
                solvers = (cem.PDPS(step=t, iterations=iterations, tolerance=0.0, balance=balance) for t in steps)
                found = [solver.solve(subproblem)[0] for solver in solvers]
                table.append([now - subproblem.decrease(point) for point in found])
                if balance == "blocks":
                    target = found[steps.index(1e-6)]
            x.array[:] += 0.75 * (target - x.array_r)
    return {"steps": steps, "iterations": iterations} | {name: np.array(t).tolist() for name, t in values.items()}
