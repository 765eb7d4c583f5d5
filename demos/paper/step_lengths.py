"""How far balanced and unbalanced PDPS get on the subproblems of a case, for each primal step t."""

import logging
from dataclasses import replace

from dolfinx import fem

import cem_fenicsx as cem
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
    start = None
    for _ in range(subproblems):
        runs = {
            balance: [_one_iteration(study, start, step, iterations, balance) for step in steps] for balance in values
        }
        for balance, table in values.items():
            table.append([objective for objective, _ in runs[balance]])
        start = runs["blocks"][steps.index(1e-6)][1]
    return {"steps": steps, "iterations": iterations} | values


def _one_iteration(
    study: Study, start: fem.Function | None, step: float, iterations: int, balance: str
) -> tuple[float, fem.Function]:
    """J_k(x̃) of the subproblem at the image `start`, and the next image."""
    paper, scene, reached = cem.RIPGN.as_in_paper(0.75, step=step, iterations=iterations), study.scene, []
    solver = replace(paper, inner=replace(paper.inner, balance=balance), stopping=cem.Stopping(iterations=1))
    # One iteration is not meant to explain the data, so the warnings that it does not are of no use.
    logging.disable(logging.WARNING)
    try:
        result = cem.reconstruct(
            scene.model,
            *scene.frames,
            prior=study.case.prior,
            solver=solver,
            start=start,
            progress=lambda state: reached.append(state.subproblem_objective),
            **scene.settings,
        )
    finally:
        logging.disable(logging.NOTSET)
    return float(reached[0]), result.conductivity
