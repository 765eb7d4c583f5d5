"""Checks of the numbers that describe a shape and its anisotropy."""

import logging
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError, require
from cem_fenicsx.runtime.limits import MAX_ELECTRODES

_DEFAULT_ELECTRODES = 16


class UnstatedDepth(float):
    """The type of the default depth. It computes as 1 m, but can be told from a depth of 1 m that the user states."""


NO_DEPTH = UnstatedDepth(1.0)


def numbers(name: str, values: ArrayLike, form: str, *shapes: tuple[int, ...]) -> Array:
    """Finite numbers in one of the `shapes`, in which -1 is any length; `form` describes them to the user."""
    try:
        given = np.asarray(values)
    except ValueError:
        given = np.asarray(None)
    fits = any(
        len(shape) == given.ndim and all(want in (-1, got) for want, got in zip(shape, given.shape, strict=True))
        for shape in shapes
    )
    if not fits or given.dtype.kind not in "iuf" or given.size == 0 or not np.isfinite(given).all():
        raise InputError(f"{name} must be {form}, not {_brief(values)}.")
    return given.astype(np.float64)


def lengths(name: str, values: ArrayLike, form: str, *shapes: tuple[int, ...]) -> Array:
    """As `numbers`, and positive."""
    checked = numbers(name, values, form, *shapes)
    if (checked <= 0).any():
        raise InputError(f"{name} must be positive, not {_brief(values)}.")
    return checked


def length(name: str, value: ArrayLike) -> float:
    """One positive number."""
    return float(lengths(name, value, "one positive number", ()))


def length_each(name: str, values: ArrayLike, count: int, of: str = "electrodes") -> Array:
    """(count,) lengths, from one number or one each."""
    form = f"one length in m, or one for each of the {count} {of}"
    return np.broadcast_to(lengths(name, values, form, (), (count,)), count)


def check_electrode_count(count: int) -> None:
    """Refuse too few or too many electrodes."""
    if not 2 <= count <= MAX_ELECTRODES:
        raise InputError(f"A body needs 2 to {MAX_ELECTRODES} electrodes, but this one has {count}.")


def electrode_number(electrodes: int | None) -> int:
    """The checked number of evenly spaced electrodes in a ring."""
    count = _DEFAULT_ELECTRODES if electrodes is None else electrodes
    if not isinstance(count, Integral) or not 1 <= count <= MAX_ELECTRODES:
        raise InputError(f"electrodes must be a whole number from 2 to {MAX_ELECTRODES}, not {count!r}.")
    return int(count)


def are_points(widths: ArrayLike) -> bool:
    """Whether all widths are 0, which asks for point electrodes."""
    given = np.asarray(widths, dtype=object)
    zeros = [isinstance(width, Real) and not isinstance(width, bool) and width == 0 for width in given.flat]
    if any(zeros) and not all(zeros):
        raise InputError("electrode_width is 0 for only some electrodes. Make them all points, or none.")
    return any(zeros)


def is_stated(depth: float) -> bool:
    """Whether a depth is the user's, and not the default."""
    return not isinstance(depth, UnstatedDepth)


def checked_depth(depth: float) -> float:
    """A positive depth, which stays unstated if it is the default."""
    return length("depth", depth) if is_stated(depth) else depth


def refuse_depth(depth: float, why: str) -> None:
    """Refuse a stated depth for a body that has none. One of 1 m only spells out the default, and gets a warning."""
    if depth != 1:
        raise InputError(why)
    if is_stated(depth):
        logging.getLogger(__name__).warning("The depth of 1 m has no effect. %s", why)


def is_tall(height: object, depth: float = NO_DEPTH) -> bool:
    """Whether a height asks for a tall body."""
    if not isinstance(height, str):
        return False
    if height != "tall":
        raise InputError(f'height must be a length in m, or "tall", not {height!r}.')
    refuse_depth(depth, 'A tall body has no depth. Keep one of depth and height = "tall".')
    return True


def ring_widths(widths: ArrayLike, count: int, rings: int) -> Array:
    """(rings · count,) widths, from one number, one for each place in a ring, or one an electrode."""
    form = f"one length in m, or one for each of the {count * rings} electrodes"
    if are_points(widths):
        return np.zeros(count * rings)
    return np.resize(lengths("electrode_width", widths, form, (), (count,), (count * rings,)), count * rings)


def ring_angles(first_angle: ArrayLike, rings: int) -> Array:
    """The (rings,) angles of each ring's first electrode in degrees, from one number or one a ring."""
    return np.broadcast_to(
        numbers("first_angle", first_angle, "one angle in degrees, or one a ring", (), (rings,)), rings
    )


def refuse_overlaps(overlapping: np.ndarray) -> None:
    """Name the first pair of electrodes that an (L, L) mask marks."""
    pairs = np.argwhere(np.triu(overlapping, 1)) + 1
    if len(pairs):
        raise InputError(
            f"Electrodes {pairs[0, 0]} and {pairs[0, 1]} overlap or touch. Make them smaller or move them apart."
        )


def normalised(values: ArrayLike, unit: float) -> Array:
    """Lengths in the body's own unit, rounded so that the user's choice of unit leaves no trace."""
    return np.round(np.asarray(values, dtype=np.float64) / unit, 10) + 0.0


def _brief(values: object) -> str:
    text = repr(values.tolist() if isinstance(values, np.ndarray) else values)
    return text if len(text) <= 60 else text[:57] + "..."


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
