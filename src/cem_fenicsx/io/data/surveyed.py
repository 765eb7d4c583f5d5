"""A survey under a setup: its frame, the electrodes that it places, and the wall through them."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError, require
from cem_fenicsx.io.data import surveys
from cem_fenicsx.io.data.survey_columns import HALF_SPACE, Survey
from cem_fenicsx.io.data.tables.layout import listing
from cem_fenicsx.io.data.vendors.series import Series
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.io.setup.tables import Tables
from cem_fenicsx.io.text import naming_file, read_bytes, read_log
from cem_fenicsx.runtime.limits import MAX_DATA_FILE_BYTES

# In m. Few trunks and tanks are wider, so larger coordinates are in the setup's unit if it has one.
_WIDEST = 3.0
# Electrodes enclose a body if no gap exceeds so many usual ones, nor this share of the way round. Half a ring has 0.39.
_GAPS, _OPEN = 4, 0.35
# A wall that holds less of its convex hull zigzags between electrodes inside the body.
_FULL = 0.7
# Positions agree within this share of their extent.
_SAME = 0.01
# The pieces of the wall between two electrodes, and the cosine of a turn that stays a corner.
_PIECES, _CORNER = 4, 0.45


def with_electrodes_of(path: Path, setup: Tables) -> Tables:
    """The tables with the electrodes of a data file, if it has any and they place none, and with a wall if needed."""
    blocks = None
    # A file that cannot be read is refused later, with the other data.
    with suppress(InputError):
        blocks = read_log(path, read_bytes(path, MAX_DATA_FILE_BYTES, 2**16))
    if blocks is None or not surveys.recognises(start := next(blocks)):
        return setup
    with naming_file(path):
        survey = surveys.read(start + "".join(blocks), setup.data, setup.units)
        if survey.positions is None or _places_its_own(setup):
            return setup
        centres, body = _in_body(survey, setup), setup.body
        if body.shape == "polygon" and body.outline is None:
            body = replace(body, outline=tuple(map(tuple, _wall(centres).tolist())))
        placed = replace(
            setup.electrodes, centres=tuple(map(tuple, centres.tolist())), width=setup.electrodes.width or 0.0
        )
        return replace(setup, body=body, electrodes=placed, placed_by=str(path))


def from_survey(survey: Survey, setup: Setup) -> Series:
    """The one frame of a survey, at the setup's current."""
    options, positions = setup.data, survey.positions
    require(
        not (options.skip_rows or options.skip_columns or options.layout not in (None, "abmn")),
        f"this is {survey.account}. Remove layout, skip_rows and skip_columns from [data].",
    )
    require(
        not survey.numbers.min() < options.numbered_from,
        f"a row has an electrode {survey.numbers.min():g}, which stands for one at infinity. {HALF_SPACE}",
    )
    warnings = survey.warnings + (() if positions is None else _doubts_about_positions(survey, setup))
    listed = listing(survey.numbers, setup, setup.count_electrodes() if positions is None else len(positions))

    def laid_out(rows: np.ndarray | None, padding: float = 0.0) -> Any:
        if rows is None:
            return None
        frame = np.full(listed.protocol.shape, padding, rows.dtype)
        frame.flat[listed.places] = np.where(np.isfinite(rows), rows, padding)
        return frame

    frames = laid_out(survey.resistances, np.nan)[None] * (listed.protocol.patterns.max() if survey.per_ampere else 1)
    errors = {"errors": laid_out(survey.errors), "phase_errors": laid_out(survey.phase_errors)}
    return Series(survey.account, listed.protocol, 1, frames.__getitem__, warnings=warnings, calibrated=True, **errors)


def _doubts_about_positions(survey: Survey, setup: Tables) -> tuple[str, ...]:
    """Refuse a file's positions if they are of another body, and warn if the setup overrides them."""
    centres, table, body = _in_body(survey, setup), setup.electrodes, setup.body
    own = None if table.centres is None else np.array(table.centres)
    if own is None and body.radius and table.total:
        even = (
            np.ravel(table.first_angle or 0)[0]
            + (-360 if table.clockwise else 360) * np.arange(table.total) / table.total
        )
        angles = np.radians(table.angles or even)
        own = body.radius * np.column_stack([np.cos(angles), np.sin(angles)])
    same = own is not None and own.shape == centres.shape and np.abs(own - centres).max() <= _SAME * np.ptp(own)
    if same or (body.shape == "polygon" and body.outline is None):
        return ()
    require(
        setup.placed_by is None, f"its electrodes lie elsewhere than those of {setup.placed_by}. Image it by itself."
    )
    return (f"The file's positions of the electrodes are not used, since {setup.source} places them.",)


def _places_its_own(setup: Tables) -> bool:
    table = setup.electrodes
    given = table.centres, table.angles, table.first_angle, table.clockwise, table.ring_heights
    return any(key is not None for key in given) or (setup.body.mesh is not None and table.width is None)


def _in_body(survey: Survey, setup: Tables) -> Array:
    """The positions in the setup's unit, without a coordinate that its body lacks. Those of open ground are refused."""
    positions, body, metres = np.asarray(survey.positions), setup.body, setup.units.factor("length")
    outline = np.ptp(body.outline, axis=0).max() if isinstance(body.outline, tuple) else 0.0
    width = max(
        2 * (body.radius or 0), outline, *(body.size or ()), body.height if isinstance(body.height, float) else 0
    )
    room, extent = 1.2 * width * metres or _WIDEST, np.ptp(positions, axis=0)
    positions = positions / (metres if survey.in_metres or extent.max() <= room else 1.0)
    solid, level = body.shape == "box" or isinstance(body.height, float), extent <= 1e-6 * extent.max()
    if positions.shape[1] == 3 and body.shape != "box" and level.any() and not (solid and positions[:, 2].any()):
        positions = np.delete(positions, np.flatnonzero(level)[-1], axis=1)
    # A line of electrodes may also lie on a tank, if that holds them.
    held = np.ptp(positions, axis=0).max() * metres <= room and bool(width or body.outline or body.mesh)
    require(
        held or _ring(positions) is not None,
        "its electrodes do not lie in one ring round a body, but as on open ground or in boreholes. "
        f"{HALF_SPACE} If they lie in a tank or a column, give [body] its shape and size.",
    )
    require(
        positions.shape[1] == 2 or solid or body.mesh is not None,
        "its electrodes do not lie in one plane. Give [body] a height in m.",
    )
    require(
        setup.electrodes.total in (None, len(positions)),
        f"it has {len(positions)} electrodes, and {setup.source} {setup.electrodes.total}. Remove [electrodes] count.",
    )
    return positions


def _ring(points: Array) -> Array | None:
    """The points in their order round the body, or None if they enclose none."""
    from scipy.spatial import ConvexHull, QhullError

    from cem_fenicsx.geometry.outline import Polyline, check_region

    if points.shape[1] != 2:
        return None
    arms = (points - points.mean(axis=0)) / (np.ptp(points, axis=0).max() or 1.0)
    for order in (np.arange(len(points)), np.argsort(np.arctan2(arms[:, 1], arms[:, 0]))):
        loop = Polyline(arms[order])
        gaps = np.linalg.norm(loop.sides, axis=1)
        try:
            check_region([loop], ["wall"])
            full = loop.area > _FULL * ConvexHull(arms).volume
        except (InputError, QhullError):
            continue
        if full and 0 < gaps.min() <= gaps.max() < min(_GAPS * np.median(gaps), _OPEN * loop.perimeter):
            return points[order]
    return None


def _wall(centres: Array) -> Array:
    """The corners of a wall through the electrodes.

    Between two of them it is an arc with the lesser of the curvatures at its ends. So a ring gives a circle, and
    electrodes in a row give a straight side.
    """
    ring = _ring(centres)
    assert ring is not None
    points = ring[:, 0] + 1j * ring[:, 1]
    sides = np.roll(points, -1) - points
    turns = np.angle(sides / np.roll(sides, 1))
    bends = 2 * np.sin(turns) / np.abs(sides + np.roll(sides, 1)) * (np.cos(turns) > _CORNER)
    bends = np.median([bends, np.roll(bends, -1), 0 * bends], axis=0)
    halves, shares = np.arcsin(bends * np.abs(sides) / 2)[:, None], np.arange(_PIECES) / _PIECES
    chords = shares * np.sinc(shares * halves / np.pi) / np.sinc(halves / np.pi) * np.exp(1j * (shares - 1) * halves)
    return (points[:, None] + sides[:, None] * chords).reshape(-1, 1).view(float)
