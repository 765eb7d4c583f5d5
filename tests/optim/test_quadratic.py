import numpy as np
import pytest
from scipy import sparse

from cem_fenicsx.optim.quadratic import sparse_inverse_diagonal


@pytest.mark.parametrize(("size", "density"), [(1, 1.0), (50, 1.0), (300, 0.0), (300, 0.004), (300, 0.02)])
def test_inverse_diagonal_is_that_of_the_dense_inverse(size, density):
    root = sparse.random_array((size, size), density=density, rng=np.random.default_rng(0))
    matrix = sparse.csr_array(root @ root.T + 0.01 * sparse.eye_array(size))
    assert sparse_inverse_diagonal(matrix) == pytest.approx(np.linalg.inv(matrix.toarray()).diagonal(), rel=1e-9)
