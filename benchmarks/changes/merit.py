"""GREIT's figures of merit (Adler et al., Physiol. Meas. 30:S35, 2009) beside pyEIT's GREIT, on data from a 3D body.

Small balls lie in the electrodes' plane of a cylinder that is as high as it is wide. The noise figure is the
signal-to-noise ratio of the voltages over that of the image, for the central ball and white noise.
"""

import numpy as np
import ufl
from dolfinx import fem
from pyeit import mesh as pyeit_mesh
from pyeit.eit import greit, protocol
from scipy.optimize import brentq
from scipy.spatial.distance import cdist

import cem_fenicsx as cem

NAMES = ("amplitude's spread", "position error", "resolution", "shape deformation", "ringing")
TARGETS = np.array([(r * np.sin(a), r * np.cos(a)) for r in np.arange(0, 0.85, 0.1) for a in (0, 0.2, 0.9)])
_BELT = {"electrodes": 16, "electrode_width": 0.1, "electrode_height": 0.1, "first_angle": 90, "clockwise": True}
_PROTOCOL = cem.named_protocol("adjacent", 16, convention="eidors")


def simulated():
    """The voltages of the empty cylinder, and their changes by balls of equal volume and weak contrast."""
    body = cem.cylinder(1.0, 2.0, mesh_size=0.09, edge_size=0.04, conductivity_size=0, **_BELT)
    model = cem.ForwardModel(body, _PROTOCOL, 1e-2)
    space = model.conductivity_space
    volumes = fem.assemble_vector(fem.form(ufl.TestFunction(space) * ufl.dx)).array
    balls = np.exp(
        -(cdist(np.column_stack([TARGETS, np.ones(len(TARGETS))]), space.tabulate_dof_coordinates()) ** 2) / 0.005
    )
    derivative = model.data_derivative(model.solution(model.nodal_values(1.0)))
    return model.solve(1.0).ravel(), -1e-4 * (balls / (balls @ volumes)[:, None]) @ derivative


def figures(images, points):
    """The five figures, as means over the (targets, pixels) images at some points."""
    rows, pixel = [], np.diff(np.unique(points[:, 0].round(9))).min() ** 2
    for image, target in zip(images, TARGETS, strict=True):
        image = image * np.sign(image[np.abs(image).argmax()])
        quarter = image > image.max() / 4
        centre = points[quarter].mean(axis=0)
        circle = np.sum((points - centre) ** 2, axis=1) <= quarter.sum() * pixel / np.pi
        error, ringing = (
            np.hypot(*target) - np.hypot(*centre),
            -image[~circle & (image < 0)].sum() / image[circle].sum(),
        )
        rows.append([image.sum(), abs(error), quarter.mean() ** 0.5, np.mean(~circle[quarter]), ringing])
    table = np.array(rows)
    return np.array([table[:, 0].std() / table[:, 0].mean(), *table[:, 1:].mean(axis=0)])


def noise_figure(matrix, signal):
    """Of the (values, pixels) matrix that takes a change of the voltages to its image."""
    return np.abs(signal).mean() * np.sqrt(np.sum(matrix**2, axis=0).mean()) / np.abs(signal @ matrix).mean()


def ours(rest):
    """The matrix of `cem.monitor`, from its response to noise, and its pixels."""
    model = cem.ForwardModel(cem.cylinder(1.0, 2.0, planar_conductivity=True, **_BELT), _PROTOCOL, 1e-2)
    noise = 1e-3 * np.abs(rest) * np.random.default_rng(0).normal(size=(2 * len(rest), len(rest)))
    images = cem.monitor(model, rest + noise, reference=rest, frame_rate=1).change
    steps, inside = (np.arange(64) + 0.5) / 32 - 1, np.isfinite(images[0])
    return np.linalg.lstsq(noise, images[:, inside])[0], np.stack(np.meshgrid(steps, -steps), axis=2)[inside]


def theirs(rest, signal, figure, *, normalised):
    """The matrix of pyEIT's GREIT at a noise figure, and its pixels, turned so that electrode 1 is at the top."""
    solver = greit.GREIT(pyeit_mesh.create(16, h0=0.06), protocol.create(16, 1, 1, "std"))
    solver.setup(n=64, jac_normalized=normalised)
    (x, y, outside), (jacobian, values) = solver.get_grid(), solver.fwd.compute_jac(normalize=normalised)
    assert np.corrcoef(values, rest)[0, 1] > 0.98
    weights = solver._compute_grid_weights(x, y)[:, ~outside]

    def matrix(logarithm):
        solver.params["lamb"] = np.exp(logarithm)
        return solver._compute_h(jacobian, weights).T / (np.abs(rest)[:, None] if normalised else 1)

    root = brentq(lambda logarithm: noise_figure(matrix(logarithm), signal) - figure, -16, 2, xtol=0.01)
    return matrix(root), np.column_stack([y.ravel(), -x.ravel()])[~outside]


def beside_pyeit(_):
    rest, changes = simulated()
    matrix, points = ours(rest)
    figure = noise_figure(matrix, changes[0])
    own, others = figures(changes @ matrix, points), []
    for normalised in (False, True):
        matrix, points = theirs(rest, changes[0], figure, normalised=normalised)
        others.append(figures(changes @ matrix, points))
    for name, value, plain, relative in zip(NAMES, own, *others, strict=True):
        yield (
            f"GREIT's {name} at a noise figure of {figure:.2f}",
            f"{value:.3f}",
            f"pyEIT {plain:.3f}, or {relative:.3f} with normalised data",
        )
