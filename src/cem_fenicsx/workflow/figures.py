"""The figures of a series under a setup's `[probes]`, and their plot."""

from pathlib import Path
from typing import Any

import numpy as np

from cem_fenicsx.arrays import Array, MeshArrays
from cem_fenicsx.errors import require
from cem_fenicsx.forward.small_model import nodal_interpolation
from cem_fenicsx.geometry.arrays import gather_mesh
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.imaging.figures import Figures
from cem_fenicsx.imaging.inverse_model import InverseModel
from cem_fenicsx.io import results as files
from cem_fenicsx.io.atomic import atomic_path
from cem_fenicsx.io.series import read_curves
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.io.setup.probes import Probe, probes_of
from cem_fenicsx.runtime.parallel import on_root
from cem_fenicsx.viz.curves import plot_series
from cem_fenicsx.workflow.result import Result

# A region's mean is taken over 2 to this power evenly spread points.
_SAMPLES = 12


def probe_names(setup: Setup) -> list[str]:
    """The names of the setup's probes."""
    return list(probes_of(setup.probes, setup.source)[0])


def figures_for(mesh: MeshArrays, body: Body, setup: Setup | None) -> Figures:
    """The figures of a body's images on a mesh. Bubbles span a plane body's depth, unless the setup says otherwise."""
    probes, bubbles = probes_of(setup.probes, setup.source) if setup else ({}, None)
    weights = {
        name: _weights(mesh, probe, setup.units.factor("length"), f'{setup.source}: [probes] "{name}"')
        for name, probe in probes.items()
        if setup
    }
    return Figures(mesh, {"rods": 2, "spheres": 3, None: body.mesh.topology.dim + body.tall}[bubbles], weights)


class ResultFigures:
    """Adds the figures to the summaries of one body's results. Collective."""

    def __init__(self, body: Body, setup: Setup | None) -> None:
        mesh: Any = gather_mesh(body.conductivity_mesh or body.mesh)
        self._figures = on_root(body.comm, lambda: figures_for(mesh, body, setup))

    def add(self, result: Result, inverse: InverseModel) -> Result:
        """The liquid conducts as the reference does, or as the background if that is more, which gas cannot cause."""
        field, fit = inverse.field, inverse.reference_fit
        image = result.conductivity.x.array[: field.size]
        rest, pattern = (fit.conductivity.real, fit.pattern) if fit else (field.median(image), 1.0)
        image, liquid = map(field.gathered, (image, np.full(field.size, max(rest, result.background) * pattern)))
        result.summary.update(on_root(field.comm, lambda: self._figures(image, liquid)))
        return result


def _weights(mesh: MeshArrays, probe: Probe, metres: float, where: str) -> Array:
    """The weights of the nodes in the value at a point, or in the mean over the body's part of a region."""
    d, centre = mesh.dimension, metres * np.array(probe.centre)
    require(len(centre) == d, f"{where} has {len(centre)} coordinates, but the image has {d}.")
    points = centre[None]
    if reach := [side / 2 for side in probe.size] if probe.size else probe.radius:
        from scipy.stats import qmc

        low = np.maximum(centre - metres * np.array(reach), mesh.points.min(axis=0))
        high = np.minimum(centre + metres * np.array(reach), mesh.points.max(axis=0))
        points = low + qmc.Sobol(d, scramble=False).random_base2(_SAMPLES) * (high - low)
        within = np.linalg.norm(points - centre, axis=1) <= metres * (probe.radius or np.inf)
        points = points[within & (low < high).all()]
    matrix = nodal_interpolation(mesh, points, strict=False)
    if reach:
        # Points just outside the wall were moved onto it, and would count it twice.
        inside = np.linalg.norm(matrix @ mesh.points - points, axis=1) < 1e-9 * np.ptp(mesh.points)
        matrix = matrix[inside] if inside.any() else matrix
    require(matrix.nnz, f"{where} lies outside the body. Check its place, and [units] length.")
    return matrix.sum(axis=0) / matrix.sum()


def draw_series(folder: Path, probes: list[str], unit: str, *, timed: bool) -> None:
    """Plot the folder's `series.csv`, whose conductivities are in a `unit`."""
    with atomic_path(folder / files.CURVES) as path:
        plot_series(read_curves(folder / files.TABLE, probes), unit, path, timed=timed)
