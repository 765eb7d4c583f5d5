r"""# A sensing skin

A crack cuts an uneven layer of conductive paint. A frame of the intact layer corrects the data,

$$ I^\text{corrected} = I^\text{cracked}\; I(\sigma_0) / I^\text{intact}, $$

and since a crack never raises the conductivity, the homogeneous fit $\sigma_0$ is a hard upper bound.
"""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import cem_fenicsx as cem

setup = cem.read_setup("skin")


def skin(size_in_cm):
    body = replace(setup, mesh=replace(setup.mesh, size=size_in_cm, edge_size=0.7, conductivity_size=0.0)).build_body()
    return cem.ForwardModel(body, setup.protocol(), setup.contact_impedance)


fine = skin(0.4)
paint = fem.Function(fine.conductivity_space)
paint.interpolate(lambda x: 0.03 * (1 + 0.2 * np.sin(15 * x[0]) * np.cos(11 * x[1])))
intact = fine.solve(paint)
x, y, _ = fine.conductivity_space.tabulate_dof_coordinates().T
paint.x.array[(np.abs(y - 0.13) < 0.005) & (np.abs(x) < 0.08)] = 1e-3
cracked = fine.solve(paint) * np.random.default_rng(0).normal(1, 0.002, intact.shape)

result = cem.reconstruct(
    skin(1.3),
    cracked,
    intact,
    prior=cem.FewObjects(upper="background"),
    calibration=cem.Calibration(contacts="fixed", correction="ratio"),
)
result.plot("sensing_skin.png")

rows, _ = np.nonzero(result.segmentation() == 1)
if MPI.COMM_WORLD.rank == 0:
    print(f"Height of the crack: {0.21 - 0.42 * (rows.mean() + 0.5) / 256:.4f} m")
