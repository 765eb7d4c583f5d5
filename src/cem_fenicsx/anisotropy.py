"""The check of a constant anisotropy, which bodies and setups share."""

import numpy as np
from numpy.typing import ArrayLike

from cem_fenicsx.errors import InputError, require


def anisotropy_matrix(given: ArrayLike, dimension: int | None) -> np.ndarray:
    """The symmetric, positive definite matrix for a matrix or its diagonal. Without a dimension, 2 and 3 will do."""
    sizes = (2, 3) if dimension is None else (dimension,)
    shapes = " or ".join(f"{size} numbers or a {size} × {size} matrix" for size in sizes)
    wrong = f"anisotropy must be {shapes}{f' for a {dimension}D body' if dimension else ''}, all real and finite."
    try:
        values = np.array(given)
    except ValueError:
        raise InputError(wrong) from None
    fits = any(values.shape in ((size,), (size, size)) for size in sizes)
    require(fits and values.dtype.kind in "fiu" and np.isfinite(values).all(), wrong)
    matrix = (np.diag(values) if values.ndim == 1 else values).astype(float)
    # A matrix that was rotated in floating point is symmetric only to round-off.
    require(np.abs(matrix - matrix.T).max() <= 1e-12 * np.abs(matrix).max(), "anisotropy must be a symmetric matrix.")
    require(
        np.linalg.eigvalsh(matrix)[0] > 0,
        "anisotropy must be positive definite, so that the body conducts in every direction.",
    )
    return (matrix + matrix.T) / 2


def along_z(anisotropy: ArrayLike) -> np.ndarray:
    """The checked (3, 3) matrix of a tall body, from that or from its section's."""
    given, matrix = anisotropy_matrix(anisotropy, None), np.eye(3)
    matrix[: len(given), : len(given)] = given
    if matrix[2, :2].any():
        raise InputError("anisotropy must have z as an axis in a tall body. Set its xz and yz entries to 0.")
    return matrix
