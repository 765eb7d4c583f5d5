"""The public tank measurements, what is known of them, and how an image is held against that."""

import numpy as np
from scipy import ndimage

import cem_fenicsx as cem

# Plastic and metal centres in m, model-labelled from images and the archive's photos, good to about 0.015 m.
KIT4_OBJECTS = {
    "1_1": ([(-0.004, 0.072)], []),
    "1_2": ([], [(-0.007, 0.041)]),
    "2_1": ([(-0.061, -0.027), (0.060, 0.028)], []),
    "2_3": ([], [(0.065, 0.055), (0.032, -0.059)]),
    "3_2": ([(0.059, 0.065), (-0.074, 0.041), (0.034, -0.072)], []),
    "4_1": ([(0.039, -0.039)], [(-0.007, 0.089)]),
    "4_4": ([(0.024, -0.067)], [(0.069, -0.011)]),
    "5_2": ([(-0.053, -0.033)], [(-0.006, 0.083), (0.064, -0.022)]),
}
# With foam along the wall (6) or standing in the water (8). The first frame of a series is its reference.
KIT4_IN_FOAM = {
    "6_2": ([(-0.025, -0.030)], []),
    "6_3": ([(-0.025, -0.030)], [(0.018, 0.065)]),
    "6_7": ([], [(-0.068, 0.014), (-0.050, -0.047)]),
    "8_2": ([], [(0.011, -0.052)]),
    "8_4": ([(0.006, -0.016)], []),
}
HEART_AND_LUNGS = [(0.0, -0.06), (0.08, 0.03), (-0.08, 0.03)]
ACT5_SPHERE = (0.045, -0.085, -0.04)


class Instrument:
    """A built-in setup, with a folder of its data and the reference there."""

    def __init__(self, name, folder, reference):
        self.setup, self.folder = cem.read_setup(name), folder
        water = cem.read_data(folder / reference, self.setup)
        self.model, self.reference = cem.ForwardModel(self.setup.build_body(), water.protocol), water.frames
        self.relative = cem.Reconstructor.from_setup(self.setup, self.model, water.frames)
        self.absolute = cem.Reconstructor.from_setup(self.setup, self.model)

    def frames(self, name):
        return cem.read_data(self.folder / name, self.setup).aligned_to(self.model.protocol)

    def image(self, name, *, absolute=False):
        return (self.absolute if absolute else self.relative)(self.frames(name))


def nodal(result):
    """Points and conductivities of a serial result."""
    space = result.conductivity.function_space
    return space.tabulate_dof_coordinates()[:, : space.mesh.topology.dim], result.conductivity.x.array


def object_centres(result, label):
    """The centres in m of the resistive (1) or the conductive (2) objects."""
    if hasattr(result, "objects"):
        kind = ("resistive", "conductive")[label - 1]
        return np.array([entry["centre"] for entry in result.objects if entry["kind"] == kind])
    # The speed benchmarks also run the first release, which has only the segmentation of a round tank.
    regions, count = ndimage.label(result.segmentation() == label)
    pixels = np.reshape(ndimage.center_of_mass(regions > 0, regions, range(1, count + 1)), (-1, 2))
    return nodal(result)[0].max() * ((pixels[:, ::-1] + 0.5) / 128 - 1) * (1, -1)


def worst_distance(result, case):
    """The greatest distance of a KIT4 object from the nearest one found; infinite if the counts differ."""
    worst = 0.0
    for label, expected in enumerate((KIT4_OBJECTS | KIT4_IN_FOAM)[case], start=1):
        found = object_centres(result, label)
        if len(found) != len(expected):
            return np.inf
        worst = max([worst, *(np.linalg.norm(found - centre, axis=1).min() for centre in expected)])
    return worst


def background_ripple(result, case):
    """The root mean square of σ / background − 1, more than 6 cm from the centres of all KIT4 objects."""
    points, values = nodal(result)
    centres = np.array([centre for kind in KIT4_OBJECTS[case] for centre in kind])
    far = np.linalg.norm(points[:, None] - centres, axis=2).min(axis=1) > 0.06
    return float(np.sqrt(np.mean((values[far] / result.background - 1) ** 2)))


def organs(result):
    """The mean conductivity within 1.5 cm of the centre of the heart and of each lung."""
    points, values = nodal(result)
    return [values[np.linalg.norm(points - centre, axis=1) < 0.015].mean() for centre in HEART_AND_LUNGS]
