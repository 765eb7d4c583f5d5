"""The C loops against NumPy and SciPy, and the assembly against DOLFINx's own."""

import ctypes

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from forward.bricks import brick, bumpy, field, protocol, relative_error, wavy
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

import cem_fenicsx as cem
from cem_fenicsx import kernels
from cem_fenicsx.forward.blocks import BlockAlgebra, SparseRows

SIZE, WIDTH = 37, 5


def random(dtype, *shape):
    parts = np.random.default_rng(shape).normal(size=(2, *shape))
    return (parts[0] + 1j * parts[1] if np.dtype(dtype).kind == "c" else parts[0]).astype(dtype)


@pytest.fixture(params=["float32", "float64", "complex64", "complex128"])
def algebra(request):
    return BlockAlgebra(MPI.COMM_SELF, WIDTH, np.dtype(request.param))


def close(found, expected, algebra):
    return relative_error(found, expected) < 20 * np.finfo(algebra.dtype).eps


def test_a_product_and_both_sweeps_agree_with_scipy(algebra):
    matrix = sparse.csr_array(random(algebra.dtype, SIZE, SIZE) * (random(float, SIZE, SIZE, 1)[..., 0] > 0.8))
    (x, b), (gain, keep) = random(algebra.dtype, 2, SIZE, WIDTH), 0.1 * random(algebra.dtype, 2, SIZE)
    rows, out, scaled = SparseRows.of(matrix, algebra.dtype), np.empty_like(x), sparse.diags_array(gain) @ matrix
    algebra.apply(rows, x, out, gain, keep, b)
    assert close(out, scaled @ x + keep[:, None] * b, algebra)
    algebra.multiply(rows, matrix.sum(axis=1), x, out)
    assert close(out, matrix @ x, algebra)
    for backward, done in ((False, sparse.tril(scaled, -1)), (True, sparse.triu(scaled, 1))):
        out = x.copy()
        algebra.apply(rows, out, out, gain, keep, b, backward=backward)
        known = (scaled - done) @ x + keep[:, None] * b
        assert close(out, spsolve_triangular((sparse.eye_array(SIZE) - done).tocsr(), known, not backward), algebra)


def test_the_vector_operations_agree_with_numpy(algebra):
    (p, q, r), factors = random(algebra.dtype, 3, SIZE, WIDTH), random(algebra.dtype, WIDTH)
    assert close(algebra.dots(p, q), (p * q).sum(axis=0), algebra)
    x = np.ones(p.shape, np.result_type(p, float))
    expected = x + factors * p, r - factors * q, q + factors * p
    algebra.advance(factors, p, q, x, r)
    algebra.turn(factors, q, p)
    assert close(np.array([x, r, p]), np.array(expected), algebra)


def test_an_array_of_the_wrong_type_is_refused(algebra):
    with pytest.raises(ctypes.ArgumentError, match="data type"):
        algebra.dots(*np.ones((2, SIZE, WIDTH), dtype=int))


def test_a_compiler_that_fails_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("CC", "false")
    with pytest.raises(cem.SolverError, match="C compiler false failed"):
        kernels.load("blocks", MPI.COMM_SELF, WIDTH=999, scalar=np.dtype(float), wide=np.dtype(float))


@pytest.mark.parametrize("cells", [(8, 8), (4, 4, 2)], ids=["2D", "3D"])
def test_the_contraction_agrees_with_a_matrix_that_dolfinx_assembles_on_crooked_cells(cells):
    body = brick(cells, comm=MPI.COMM_SELF)
    points = body.mesh.geometry.x[:, : len(cells)]
    points += 0.002 * random(float, *points.shape)
    model = cem.ForwardModel(body, protocol("voltage"))
    solution, direction = model.solution(field(model, bumpy).x.array), field(model, wavy)
    u, v = ufl.TrialFunction(model.potential_space), ufl.TestFunction(model.potential_space)
    matrix = fem.assemble_matrix(fem.form(direction * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)).to_scipy()
    expected = body.depth * solution.fields.T @ (matrix @ solution.fields)
    found = direction.x.array @ model.transfer_derivative(solution)
    assert relative_error(found, expected[np.triu_indices(5, 1)]) < 1e-12
