"""The compiled pass over the cells gives the iterates of the PETSc and NumPy one."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from scipy import sparse

from cem_fenicsx.inverse.field import Field
from cem_fenicsx.optim import pdps
from cem_fenicsx.optim.functionals import Box, GroupNorm
from cem_fenicsx.optim.jacobians import DenseJacobian
from cem_fenicsx.optim.leading import LeadingMap
from cem_fenicsx.optim.maps import MatrixMap, sparse_matrix
from cem_fenicsx.optim.problem import Linearisation, Penalty, Problem
from cem_fenicsx.optim.subproblem import Subproblem
from cem_fenicsx.optim.sweep import SweptBlock

WORLD = MPI.COMM_WORLD


@pytest.mark.mpi
@pytest.mark.parametrize("scalars", [0, 2])
@pytest.mark.parametrize("dimension", [2, 3])
def test_compiled_iterates_equal_the_plain_ones(monkeypatch, dimension, scalars):
    cube = mesh.create_unit_square(WORLD, 9, 8) if dimension == 2 else mesh.create_unit_cube(WORLD, 4, 3, 5)
    field, random = Field(fem.functionspace(cube, ("Lagrange", 1))), np.random.default_rng(WORLD.rank)
    size = field.size + scalars * (WORLD.rank == WORLD.size - 1)
    gradient = LeadingMap(field.gradient, field.size, size) if scalars else field.gradient
    weights = random.uniform(5, 50, cube.topology.index_map(dimension).size_local)
    problem = Problem(None, [Penalty(GroupNorm(dimension, weights), gradient)], Box(-0.2, 0.3))
    model = Linearisation(np.linspace(-40, 30, 12), DenseJacobian(WORLD, random.standard_normal((size, 12))))

    def run(threshold):
        monkeypatch.setattr(pdps, "MANY_UNKNOWNS", threshold)
        memory = pdps.Memory()
        for _ in range(2):
            splitting = pdps.Splitting(Subproblem(problem, model, np.zeros(size)), None, "directions", memory)
            splitting.advance(30)
            x, gap = splitting.checked_advance()
            splitting.remember(memory)
        return isinstance(splitting.blocks[1], SweptBlock), np.concatenate([x, [gap], memory.duals[0]])

    (swept, fast), (also_swept, plain) = run(0), run(np.inf)
    assert swept and not also_swept
    assert fast == pytest.approx(plain, rel=1e-9, abs=1e-10)


def test_other_matrices_have_no_stencil():
    shifted = sparse.csr_array(np.array([[1.0, 2, 3, 0], [0, 1, 2, 3]]))
    for rows in (shifted, sparse.eye_array(4, format="csr")):
        assert MatrixMap(sparse_matrix(MPI.COMM_SELF, rows, 4)).stencil(2) is None
