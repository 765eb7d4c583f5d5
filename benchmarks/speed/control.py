"""Bounded control of Poisson's equation, with a target on the whole domain. Each solve is a process of its own.

minimise ½ ‖u − target‖² + ½ α ‖m‖²  with  −Δu = m,  u = 0 on the wall,  |m| ≤ 10
"""

import json
import resource
import subprocess
import sys
import time
from importlib.util import find_spec

from mpi4py import MPI

import numpy as np
import scipy.optimize
import ufl
from dolfinx import fem, mesh

import cem_fenicsx as cem
from cem_fenicsx.inverse.any_pde.control import Objective

ALPHA, BOUND = 1e-4, 10.0
# 25,000 and 250,000 nodes.
SMALL, LARGE = 157, 499
# The methods are compared when the objective has come within these shares of its minimum.
GAPS = 1e-6, 1e-10


def posed(cells, function=fem.Function):
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    space = fem.functionspace(domain, ("Lagrange", 1))
    u, m, target = function(space), function(space), function(space)
    target.interpolate(lambda x: 4 * x[0] * (1 - x[0]) * np.sin(2 * np.pi * x[1]) * np.exp(x[0]) / 3)
    domain.topology.create_connectivity(1, 2)
    wall = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(domain.topology))
    return u, m, [fem.dirichletbc(0.0, wall, space)], ((u - target) ** 2 + ALPHA * m**2) / 2 * ufl.dx


def model_of(cells):
    u, m, bcs, objective = posed(cells)
    v = ufl.TestFunction(u.function_space)
    return objective, cem.PDEModel((ufl.dot(ufl.grad(u), ufl.grad(v)) - m * v) * ufl.dx, u, m, bcs=bcs)


def ours(cells, goal):
    course = []

    def watch(history):
        course.append((time.process_time(), history.objective[-1]))

    assert cem.minimise(*model_of(cells), lower=-BOUND, upper=BOUND, progress=watch).converged
    return course


def by_scipy(evaluate, size, goal):
    """The time and the objective of each iterate of L-BFGS-B, until it has come near enough to our minimum."""
    course = []

    def watch(intermediate_result):
        course.append((time.process_time(), intermediate_result.fun))
        if intermediate_result.fun <= goal * (1 + min(GAPS)):
            raise StopIteration

    options, bounds = {"ftol": 0, "gtol": 0, "maxiter": 500}, scipy.optimize.Bounds(-BOUND, BOUND)
    scipy.optimize.minimize(evaluate, np.zeros(size), jac=True, bounds=bounds, callback=watch, options=options)
    return course


def scipy_on_our_gradient(cells, goal):
    objective, model = model_of(cells)
    simulation = Objective(objective, model).simulation
    (name,) = simulation.components

    def evaluate(x):
        return simulation.predict({name: x})[0], simulation.derivative({name: x}, name)[:, 0]

    return by_scipy(evaluate, len(model.parameter.x.array), goal)


def dolfinx_adjoint(cells, goal):
    import dolfinx_adjoint as taped
    import pyadjoint

    u, m, bcs, objective = posed(cells, taped.Function)
    w, v = ufl.TrialFunction(u.function_space), ufl.TestFunction(u.function_space)
    direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    forms = ufl.dot(ufl.grad(w), ufl.grad(v)) * ufl.dx, m * v * ufl.dx
    problem = taped.LinearProblem(*forms, u=u, bcs=bcs, petsc_options=direct, adjoint_petsc_options=direct)
    problem.solve()
    reduced, trial = pyadjoint.ReducedFunctional(taped.assemble_scalar(objective), pyadjoint.Control(m)), m._ad_copy()

    def evaluate(x):
        trial.x.array[:] = x
        return float(reduced(trial)), reduced.derivative().x.array.copy()

    return by_scipy(evaluate, len(m.x.array), goal)


def run(method, cells, goal=0.0):
    command = [sys.executable, __file__, method.__name__, str(cells), repr(goal)]
    return json.loads(subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()[-1])


def seconds_to(course, goal):
    return next(seconds for seconds, value in course if value <= goal)


def control(data):
    small, large = run(ours, SMALL), run(ours, LARGE)
    yield "Control at 250,000 nodes", f"{large['seconds']:.1f} s, {large['gib']:.2f} GiB", "under 2 GiB"
    steps = f"{len(small['course'])} and {len(large['course'])} iterations"
    ratio = large["seconds"] / small["seconds"]
    yield "Control, ten times the nodes", f"{ratio:.1f} times the time; {steps}", "at most 15 times"
    rivals, least = {"SciPy's L-BFGS-B on our gradient": scipy_on_our_gradient}, small["course"][-1][1]
    rivals |= {"dolfinx-adjoint with L-BFGS-B": dolfinx_adjoint} if find_spec("dolfinx_adjoint") else {}
    for name, method in rivals.items():
        rival = run(method, SMALL, least)
        for gap in GAPS:
            theirs, own = (seconds_to(each["course"], least * (1 + gap)) for each in (rival, small))
            work = f"Control at 25,000 nodes to within {gap:g} of the minimum, by {name}"
            yield work, f"{theirs / own:.1f} times our time", "over 1"


if __name__ == "__main__":
    solve, goal = globals()[sys.argv[1]], float(sys.argv[3])
    # A tiny solve first compiles the forms and loads the libraries.
    solve(4, np.inf)
    began = time.process_time()
    course = [(seconds - began, value) for seconds, value in solve(int(sys.argv[2]), goal)]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    print(json.dumps({"seconds": time.process_time() - began, "gib": peak, "course": course}))
