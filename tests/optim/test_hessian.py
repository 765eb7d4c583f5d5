from mpi4py import MPI

import numpy as np
import pytest
from scipy import sparse

from cem_fenicsx.optim.hessian import Hessian, sparse_inverse_diagonal
from cem_fenicsx.optim.jacobians import DenseJacobian
from cem_fenicsx.optim.maps import sparse_matrix


@pytest.mark.parametrize(("size", "density"), [(1, 1.0), (50, 1.0), (300, 0.0), (300, 0.004), (300, 0.02)])
def test_inverse_diagonal_is_that_of_the_dense_inverse(size, density):
    root = sparse.random_array((size, size), density=density, rng=np.random.default_rng(0))
    matrix = sparse.csr_array(root @ root.T + 0.01 * sparse.eye_array(size))
    assert sparse_inverse_diagonal(matrix) == pytest.approx(np.linalg.inv(matrix.toarray()).diagonal(), rel=1e-9)


@pytest.mark.mpi
def test_a_prior_that_is_blind_to_slopes_costs_no_digits():
    comm, size, random = MPI.COMM_WORLD, 60, np.random.default_rng(0)
    bends, rows = np.diff(np.eye(size), 2, axis=0), 1e3 * random.standard_normal((12, size))
    own, load = np.array_split(np.arange(size), comm.size)[comm.rank], random.standard_normal(size)
    inverse = np.linalg.inv(rows.T @ rows + bends.T @ bends)
    curvature = sparse_matrix(comm, sparse.csr_array((bends.T @ bends)[own]), len(own))
    with Hessian(DenseJacobian(comm, rows.T[own]), curvature, np.zeros(len(own))) as hessian:
        found = hessian.inverse_diagonal(), hessian.gain(), hessian.solve(load[own])
    for mine, exact in zip(found, (inverse.diagonal(), inverse @ rows.T, inverse @ load), strict=True):
        assert mine == pytest.approx(exact[own], abs=1e-5 * np.abs(exact).max())
