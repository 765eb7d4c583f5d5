"""A breathing thorax with organs in 3D, on another outline and mesh than those of the built-in chests."""

from unittest.mock import patch

import numpy as np
from dolfinx import fem

import cem_fenicsx as cem
from cem_fenicsx.imaging import change_model

# Half-axes in m. Each organ is an ellipsoid: its centre, its half-axes and its conductivity in S/m.
WIDTH, DEPTH, HEIGHT = 0.17, 0.115, 0.3
LUNGS = (((-0.075, -0.005, 0.16), (0.05, 0.07, 0.11), 0.12), ((0.08, -0.015, 0.16), (0.042, 0.06, 0.11), 0.12))
HEART = ((0.015, 0.045, 0.14), (0.04, 0.035, 0.05), 0.6)


def share(points, organ):
    """1 inside an organ and 0 outside, at (n, 3) points. Its edge is about a cell wide."""
    return np.clip((1 - np.linalg.norm((points - organ[0]) / organ[1], axis=1)) * 4 + 0.5, 0, 1)


class Thorax:
    """Gives the frame for some air in each lung, blood in the heart and rise of the sternum."""

    def __init__(self, protocol, mesh_size=0.022):
        angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)
        body = cem.polygon(
            np.column_stack([WIDTH * np.sin(angles), DEPTH * np.cos(angles)]),
            electrodes=protocol.electrode_count,
            electrode_width=0.014,
            electrode_height=0.02,
            height=HEIGHT,
            mesh_size=mesh_size,
            edge_size=0.014,
            conductivity_size=0,
        )
        self.body, self.protocol, self._rest = body, protocol, body.mesh.geometry.x.copy()

    def frame(self, air=(0.0, 0.0), blood=0.0, rise=0.0):
        """`air` lowers the conductivity of the right and the left lung by a share, and `rise` is in m."""
        nodes = self.body.mesh.geometry.x
        nodes[:] = self._rest
        model = cem.ForwardModel(self.body, self.protocol, 1e-2)
        conductivity = fem.Function(model.conductivity_space)
        points, values = model.conductivity_space.tabulate_dof_coordinates(), conductivity.x.array
        values[:] = 0.3
        for organ, change in zip((*LUNGS, HEART), (-air[0], -air[1], blood), strict=True):
            values *= (organ[2] * (1 + change) / 0.3) ** share(points, organ)
        if rise:
            # The spine stays, and the ribs swing forwards and a little outwards.
            height = (1 + self._rest[:, 1] / DEPTH) / 2
            nodes[:, 1] += rise * height * (1 - 0.5 * (self._rest[:, 0] / WIDTH) ** 2)
            nodes[:, 0] += 0.3 * rise * height * self._rest[:, 0] / WIDTH
            model = cem.ForwardModel(self.body, self.protocol, 1e-2)
            conductivity = fem.Function(model.conductivity_space)
            conductivity.x.array[:] = values
        return model.solve(conductivity)


def true_tidal(air):
    """The 64 × 64 pixels of Δσ/σ in the belt's plane."""
    steps = (np.arange(64) + 0.5) / 32 - 1
    x, y = np.meshgrid(WIDTH * steps, -DEPTH * steps)
    points = np.column_stack([x.ravel(), y.ravel(), np.full(x.size, HEIGHT / 2)])
    return -sum(fall * share(points, lung) for fall, lung in zip(air, LUNGS, strict=True)).reshape(64, 64)


def moving_wall(_):
    """A rise of the sternum by 3 mm in each breath, imaged with the shape derivative and without it."""
    setup = cem.read_setup("chest-16")
    model, thorax = cem.ForwardModel(setup.build_body(), setup.protocol(), 1e-2), Thorax(setup.protocol())
    air = (0.2, 0.2)
    rest, *frames = thorax.frame(), thorax.frame(air), thorax.frame(air, rise=0.003)
    for name, share in (("with", change_model._MOTION), ("without", 0.0)):
        with patch.object(change_model, "_MOTION", share):
            still, moving = (image[np.isfinite(image)] for image in map(cem.Monitor(model, rest), frames))
            truth = true_tidal(air)[np.isfinite(cem.Monitor(model, rest)(rest))]
        yield (
            f"A simulated breath in which the sternum rises 3 mm, {name} the shape derivative",
            f"artefact {100 * np.linalg.norm(moving - still) / np.linalg.norm(still):.0f} % of the image; correlation "
            f"with the truth {np.corrcoef(moving, truth)[0, 1]:.2f}, and {np.corrcoef(still, truth)[0, 1]:.2f} at rest",
            "",
        )
