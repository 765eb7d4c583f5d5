"""A small setup file, and data files for it."""

from functools import cache

import numpy as np
from scenes import painted

import cem_fenicsx as cem

SETUP = """
[body]
shape = "disc"
radius = 0.1
depth = 0.05
conductivity = 0.02
[electrodes]
count = 16
width = 0.02
[mesh]
size = 0.014
edge_size = 0.003
conductivity_size = 0.01
[protocol]
patterns = "adjacent"
amplitude = 1.0
[units]
current = "mA"
[data]
"""


@cache
def values(*objects):
    body = cem.disc(0.1, electrode_width=0.02, depth=0.05, mesh_size=0.005, conductivity_size=0)
    model = cem.ForwardModel(body, cem.named_protocol("adjacent", 16, amplitude=1e-3), 1e-2)
    data = model.solve(painted(model.conductivity_space, 0.02, *objects))
    return data * np.random.default_rng(len(objects)).normal(1, 1e-3, data.shape)


def write(folder, objects):
    (folder / "tank.toml").write_text(SETUP)
    np.savetxt(folder / "water.csv", values(), delimiter=",")
    np.savetxt(folder / "objects.csv", values(*objects), delimiter=",")
