"""The compiled iteration against the one in NumPy."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh

from cem_fenicsx.inverse.field import Field
from cem_fenicsx.optim.functionals import AbsoluteDistance, Barrier, Box, GroupNorm, Tilted
from cem_fenicsx.optim.fused import FusedIteration
from cem_fenicsx.optim.jacobians import DenseJacobian
from cem_fenicsx.optim.pdps import Memory, Splitting
from cem_fenicsx.optim.problem import Linearisation, Penalty, Problem
from cem_fenicsx.optim.subproblem import Subproblem

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD


def subproblem(dimension, pointwise, proximal=0.0):
    box = mesh.create_unit_square(WORLD, 11, 9) if dimension == 2 else mesh.create_unit_cube(WORLD, 4, 3, 5)
    field = Field(fem.functionspace(box, ("Lagrange", 1)))
    shared, place = np.random.default_rng(0), field.points[:, 0]
    columns = np.cos(field.points @ shared.normal(0, 3, (dimension, 13))) * np.geomspace(3, 0.01, 13)
    penalty = Penalty(GroupNorm(dimension, 1 + field.cell_means(place)), field.gradient)
    problem = Problem(None, [penalty], Box(-0.2, 0.3 + 0.1 * place), pointwise(place), scale=1 + place)
    model = Linearisation(shared.normal(0, 10, 13), DenseJacobian(WORLD, columns))
    return Subproblem(problem, model, 0.1 * place, proximal)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(
    ("pointwise", "proximal"),
    [(lambda _: None, 0.0), (lambda place: Tilted(AbsoluteDistance(0.2 * place, 0.05), 0.1 - place), 0.7)],
    ids=["plain", "tilted"],
)
def test_iterates_are_those_of_numpy(monkeypatch, dimension, pointwise, proximal):
    posed, memory = subproblem(dimension, pointwise, proximal), Memory()

    def run():
        splitting = Splitting(posed, None, "directions", memory)
        splitting.advance(7)
        splitting.adapt()
        splitting.advance(12)
        return splitting

    run().remember(memory)
    compiled = run()
    monkeypatch.setattr(FusedIteration, "of", lambda *_: None)
    plain = run()
    assert compiled.fused and not plain.fused
    assert compiled.x == pytest.approx(plain.x, abs=1e-5)
    assert compiled.proposal == pytest.approx(plain.proposal, abs=1e-5)
    assert compiled.blocks[1].dual == pytest.approx(plain.blocks[1].dual, abs=1e-4)


def test_other_terms_stay_in_numpy():
    assert not Splitting(subproblem(2, lambda _: Barrier(0.0, 0.1)), None, "directions", Memory()).fused
