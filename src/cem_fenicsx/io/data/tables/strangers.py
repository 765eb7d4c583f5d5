"""Columns that would pass for values only because the table's shape allows it."""

from collections import Counter
from itertools import combinations

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError
from cem_fenicsx.io.data.tables import stated
from cem_fenicsx.io.data.tables.measured import Measured

# An imaginary part or a scatter is mostly under a tenth of the values, and no object changes a frame threefold.
_LEAST_SIZE_RATIO = 0.3
_SAMPLED_CELLS = 2**19
_FRAME_NAMES = ("frame", "scan", "t", "time", "s")


def refuse_among_values(measured: Measured, columns: np.ndarray) -> None:
    """Refuse a column within a frame whose heading is not known, where all the others are one family."""
    meanings = measured.roles.columns
    stems = Counter(meanings[k].stem for k in columns)
    family, size = stems.most_common(1)[0]
    odd = [k for k in columns.tolist() if meanings[k].role is None and meanings[k].stem not in (family, "")]
    if (
        odd
        and family
        and size >= 3
        and len(odd) <= min(3, size // 4)
        and all(stems[meanings[k].stem] == 1 for k in odd)
    ):
        _refuse(measured, odd, "has a heading of its own, whose meaning is not known")


def refuse_among_frames(measured: Measured, rows: np.ndarray, columns: np.ndarray) -> None:
    """Refuse a column that would be a frame, if it is unlike the others and no heading calls it a frame."""
    meanings = [measured.roles.columns[k] for k in columns]
    if len(columns) < 2 or len(rows) < 8 or all(meaning.stem in _FRAME_NAMES for meaning in meanings):
        return
    frames = measured.at(rows[: max(_SAMPLED_CELLS // len(columns), 64)], columns[:, None])
    stems = Counter(meaning.stem for meaning in meanings)
    named = [k for k, meaning in enumerate(meanings) if meaning.role and meaning.stem]
    family = [k for k, meaning in enumerate(meanings) if stems[meaning.stem] > 1 and meaning.stem]
    # Within a long series, an odd frame is a spoilt one, which must not cost the others.
    edges = range(len(frames)) if len(frames) <= 4 else (0, len(frames) - 1)
    odd: dict[int, str] = {}
    for k in sorted({*edges, *(k for k, meaning in enumerate(meanings) if meaning.stem)} - set(family)):
        kin = [other for other in named or family if other != k]
        if np.nan_to_num(frames[k]).any() and _featureless(frames[k]) and not all(map(_featureless, frames[:8])):
            odd[columns[k]] = "hardly changes, or only rises, as no frame does"
        elif not meanings[k].stem and 2 < len(frames) <= 4 and _is_scatter(frames[k], frames[k - 1]):
            odd[columns[k]] = "is small and never negative, as a scatter is"
        elif kin and meanings[k].stem and not any(_alike(frames[k], frames[other]) for other in kin[:8]):
            odd.setdefault(columns[max(k, kin[0]) if k in named else k], "is unlike the values beside it")
    if odd:
        _refuse(measured, list(odd), next(iter(odd.values())))
    if _alternate(frames) or (len(frames) == 3 and not any(_alike(*pair) for pair in combinations(frames, 2))):
        roles = dict(zip(columns.tolist(), ["real", "imaginary"] * len(columns), strict=False))
        roles |= {columns[-1]: "ignore"} if len(columns) % 2 else {}
        raise InputError(
            f"{measured.table.column_name(columns[1])} is too unlike {measured.table.column_name(columns[0])} to be "
            f"another frame. If they are the parts of complex values, set {_line(measured, roles)}; other roles are "
            f'"magnitude", "phase (deg)", "error" and "ignore". If they are frames, set {_line(measured, {})}.'
        )


def refuse_alternating(measured: Measured, frames: np.ndarray, second_row: int) -> None:
    """Refuse frames one below another that are of two kinds in turn, as the parts of complex values are."""
    if _alternate(frames.reshape(len(frames), -1)):
        raise InputError(
            f"the values from {measured.table.place(second_row)} on are too unlike those above to be another frame. "
            'If they are the parts of complex values, label the rows "real" and "imaginary", or "magnitude" and '
            f'"phase (deg)". If they are frames, set {_line(measured, {})}.'
        )


def _alternate(frames: np.ndarray) -> bool:
    return len(frames) % 2 == 0 and not any(map(_alike, frames[:-1], frames[1:]))


def _is_scatter(frame: Array, neighbour: Array) -> bool:
    own, other = np.nan_to_num(frame.real), np.nan_to_num(neighbour.real)
    apart = (other < 0).any() or own.max() < 0.02 * other.max()
    return bool(apart and own.min() >= 0 and 0 < own.sum() < 0.1 * np.abs(other).sum())


def _featureless(frame: Array) -> bool:
    known = frame[np.isfinite(frame)].real
    return not len(known) or bool(np.ptp(known) <= 0.02 * np.abs(known).max() or (np.diff(known) >= 0).all())


def _alike(one: Array, other: Array) -> bool:
    """Whether two frames have about the same size and not opposite signs. An empty frame is reported elsewhere."""
    known = np.isfinite(one) & np.isfinite(other)
    small, large = sorted(float(np.linalg.norm(frame[known])) for frame in (one, other))
    opposed = np.vdot(one[known], other[known]).real < -0.7 * small * large
    return small == 0 or (small > _LEAST_SIZE_RATIO * large and not opposed)


def _line(measured: Measured, changes: dict[int, str]) -> str:
    return stated.line(measured.table, measured.roles.columns, changes)


def _refuse(measured: Measured, columns: list[int], why: str) -> None:
    raise InputError(
        f"{measured.table.column_name(columns[0])} {why}. To leave it out, set "
        f'{_line(measured, dict.fromkeys(columns, "ignore"))}; if it holds values, give it the role "value".'
    )
