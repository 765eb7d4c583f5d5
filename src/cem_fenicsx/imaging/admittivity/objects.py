"""The objects of a complex image: where their fit starts, and what is reported of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cem_fenicsx.geometry.arrays import gather_mesh, gather_nodal
from cem_fenicsx.imaging.admittivity.outlines import Inclusion
from cem_fenicsx.imaging.frame_problem import Estimate
from cem_fenicsx.imaging.objects.outline import BALL, SOLID, Outline, sphere
from cem_fenicsx.imaging.objects.painting import coverage, nearby
from cem_fenicsx.imaging.objects.regions import Region, objects_in
from cem_fenicsx.imaging.objects.table import describe_outlines, describe_regions
from cem_fenicsx.imaging.surfaces import Surfaces
from cem_fenicsx.inverse.field import Field
from cem_fenicsx.parallel import Array, on_root

# A range spans so many standard deviations to either side, which is 95 %.
_WIDTH = 1.96
# Regions of the imaginary contrast are sought after scaling its peak to this. Errors of the instrument leak a tenth
# of the real contrast into it, so this share of the real peak counts as a peak too.
_PEAK, _LEAK = 0.4, 0.6

type Entry = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Found:
    """One object, before its surroundings are known.

    Attributes:
        entry: Its kind, centre and size, as the table of objects holds them.
        points: (n, d) its outline in m.
        ratio: Its admittivity over that of its surroundings, as it is drawn.
        moduli: The range of the modulus of that.
        phases: The range of its phase, or None if the data say nothing of it.
    """

    entry: Entry
    points: Array
    ratio: complex
    moduli: tuple[float, float]
    phases: tuple[float, float] | None

    @property
    def measured(self) -> bool:
        """Whether the data give its modulus, and not just a bound."""
        return self.moduli[0] > 0 and self.moduli[1] < np.inf


def contrast_of(ratios: np.ndarray | complex) -> Any:
    """The complex contrast (ρ − 1)/(ρ + 1), to which the response of a small object is proportional."""
    return 1 - 2 / (1 + ratios)


def value_at(field: Field, values: np.ndarray, point: Sequence[float] | Array) -> complex:
    """The value at the dof nearest to a point. Collective."""
    distances = np.linalg.norm(field.points - point, axis=1)
    nearest = field.comm.allgather([(distances[k], values[k]) for k in np.argsort(distances)[:1]])
    return complex(min((pair for own in nearest for pair in own), key=lambda pair: pair[0])[1])


def retained(field: Field, real: Estimate) -> list[Found]:
    """The outlined objects of a real image, as they are. Collective."""
    assert real.surfaces is not None
    outlines = real.surfaces.points.reshape(-1, *sphere(field.dimension).points.shape)
    found, behind = [], real.surroundings.copy()
    for entry, points, value in zip(real.report["objects"], outlines, real.surfaces.values, strict=True):
        around, (low, high) = value_at(field, behind, entry["centre"]).real, entry["conductivity_range"]
        found.append(Found(entry, points, value / around, (low / around, (high or np.inf) / around), None))
        # Smaller objects follow, and may lie within this one.
        behind[_shares(field, points, np.ptp(points, axis=0).min() / 10) > 0.5] = value
    return found


def known_inclusion(field: Field, found: Found, contrasts: np.ndarray) -> Inclusion:
    """The inclusion of the shape of a real object, with the phase that the pixels' `contrasts` show. Collective."""
    unit, centre = sphere(field.dimension), found.points.mean(axis=0)
    columns = np.column_stack([unit.points.ravel(), unit.modes.reshape(len(unit.modes), -1).T])
    scale, *modes = np.linalg.lstsq(columns, (found.points - centre).ravel())[0]
    radius = np.log(found.entry["size"] / BALL[field.dimension]) / field.dimension
    outline = Outline(field.dimension, 1, np.concatenate([[0.0, radius], centre, np.divide(modes, scale)]))
    phase = 2 * np.arctan(value_at(field, contrasts, centre).imag)
    return Inclusion(outline, float(np.clip(contrast_of(abs(found.ratio)), -0.95, 0.95)), phase)


def _shares(field: Field, points: Array, reach: float) -> Array:
    """The share of each of this rank's dofs that lies within an outline."""
    near, shares = nearby(field.points, points, reach), np.zeros(field.size)
    shares[near] = coverage(field.points[near], points, sphere(field.dimension).normals(points), reach)[:, 0]
    return shares


def phase_regions(field: Field, contrasts: np.ndarray, others: Sequence[Entry]) -> list[Region]:
    """The regions whose imaginary contrast stands out, and in which none of the `others` lies. Collective."""
    mesh = gather_mesh(field.space.mesh)
    parts: list[Any] = [gather_nodal(field.function(part)) for part in (contrasts.real, contrasts.imag)]

    def find() -> list[Region]:
        assert mesh is not None
        gain = _PEAK / max(np.abs(parts[1]).max(), _LEAK * np.abs(parts[0]).max(), 1e-12)
        found = [replace(r, contrast=r.contrast / gain) for r in objects_in(mesh, gain * parts[1])]
        return [region for region in found if all(_apart(region, entry) for entry in others)]

    return on_root(field.comm, find)


def _apart(region: Region, entry: Entry) -> bool:
    dimension = len(region.centre)
    radius = (max(region.size, entry["size"]) / BALL[dimension]) ** (1 / dimension)
    return bool(np.linalg.norm(region.centre - entry["centre"]) > radius)


def new_inclusion(region: Region) -> Inclusion:
    """The object that only the imaginary part shows, in the place of a region."""
    outline = Outline.ellipsoid(0.5, region.size, region.centre, region.moments)
    # The side of the contrast only chooses how the edge is painted.
    return Inclusion(outline, 1e-3, 2 * np.arctan(region.contrast))


def measured(field: Field, inclusions: Sequence[Inclusion], cell: float) -> list[Found]:
    """Fitted inclusions, with the corrections for a mesh of this `cell` that real objects get. Collective."""
    mesh = gather_mesh(field.space.mesh)

    def one(inclusion: Inclusion) -> list[Found]:
        assert mesh is not None
        contrast, sign = contrast_of(inclusion.ratio), 1 if inclusion.contrast > 0 else -1
        size = float(np.clip(abs(contrast), 1e-9, SOLID))
        outline = replace(inclusion.outline, sign=sign, parameters=np.append(np.log(size), inclusion.parameters[2:]))
        table, surfaces = describe_outlines(mesh, np.ones(len(mesh.points)), [(outline, np.log(size), 0.0)], cell)
        if not table:
            return []
        kept = abs(contrast_of(surfaces.values[0])) / size
        ratio = (1 + kept * contrast) / (1 - kept * contrast)
        # Half of the correction is counted as an error of its own.
        middle, phase = contrast_of(abs(ratio)), float(np.angle(ratio))
        spreads = np.hypot(inclusion.spreads, np.multiply([middle, phase], np.log(kept) / 2))
        low, high = middle - _WIDTH * spreads[0], middle + _WIDTH * spreads[0]
        moduli = (1 + low) / (1 - low) if low > -SOLID else 0.0, (1 + high) / (1 - high) if high < SOLID else np.inf
        plain = Found(table[0], surfaces.points, abs(ratio), moduli, None)
        return [with_phase(plain, phase, spreads[1], sure=inclusion.sure)]

    return on_root(field.comm, lambda: [found for inclusion in inclusions for found in one(inclusion)])


def with_phase(found: Found, phase: float, spread: float, *, sure: bool) -> Found:
    """An object turned by a fitted phase. An insulator or a metal is not, unless the data are sure of it."""
    if not (found.measured or sure):
        return found
    ends = phase - _WIDTH * spread, phase + _WIDTH * spread
    return replace(found, ratio=found.ratio * np.exp(1j * phase), phases=ends)


def drawn(
    field: Field, behind: np.ndarray, objects: Sequence[Found], reach: float, least_phase: float
) -> tuple[np.ndarray, list[Entry], Surfaces]:
    """The admittivity at this rank's dofs with the objects in front, their table, and their surfaces. Collective."""
    image, table, values = np.log(behind), [], []
    objects = sorted(objects, key=lambda found: -found.entry["size"])
    for found in objects:
        around = value_at(field, np.exp(image), found.entry["centre"])
        phase = np.clip(np.angle(around * found.ratio), least_phase, np.pi / 2 - 1e-3)
        value = abs(around * found.ratio) * np.exp(1j * phase)
        image += _shares(field, found.points, reach) * (np.log(value) - image)
        low, high = found.phases or (0.0, 0.0)
        angles = (np.angle(around) + np.linspace(low, high, 33)).clip(least_phase, np.pi / 2)
        ends = abs(around) * np.minimum(found.moduli, 1e200)[:, None] * np.exp(1j * angles)
        reported = {
            "conductivity": float(value.real) if found.measured else None,
            "conductivity_range": _range(ends.real),
            "susceptivity": float(value.imag) if found.measured else None,
            "susceptivity_range": _range(ends.imag) if found.phases else [None, None],
            "phase": float(phase) if found.phases else None,
        }
        table.append(found.entry | reported)
        values.append(value.real)
    parts = [(found.points, sphere(field.dimension).facets) for found in objects]
    return np.exp(image), table, Surfaces.joined(parts, field.dimension, values)


def _range(values: Array) -> list[float | None]:
    return [float(end) if abs(end) < 1e100 else None for end in (values.min(), values.max())]


def pixel_objects(field: Field, ratios: np.ndarray, background: float) -> tuple[list[Entry], Surfaces]:
    """The table and the surfaces of the regions in which either part of a pixel image stands out. Collective."""
    mesh, moduli = gather_mesh(field.space.mesh), gather_nodal(field.function(np.abs(ratios)))
    regions = on_root(field.comm, lambda: objects_in(mesh, contrast_of(moduli)))  # type: ignore[arg-type]
    others = phase_regions(field, contrast_of(ratios), [{"centre": r.centre, "size": r.size} for r in regions])
    table, surfaces = on_root(field.comm, lambda: describe_regions(mesh, regions + others, background))  # type: ignore[arg-type]
    for entry in table[len(regions) :]:
        entry["conductivity_range"] = [0.0, None]
    return [
        entry | {"susceptivity": None, "susceptivity_range": [None, None], "phase": None} for entry in table
    ], surfaces
