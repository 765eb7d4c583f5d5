r"""# A 2D tank

We simulate a plastic rod on a fine mesh, and recover it on a coarser one by minimising

$$ \tfrac12\|W(U(\sigma) - U^\text{measured})\|^2 + R(\sigma) $$

with the default prior $R$. The weights $W$ and the strength of $R$ follow from the data.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import cem_fenicsx as cem

tank = {"radius": 0.12, "electrodes": 16, "electrode_width": 0.025, "depth": 0.07}
protocol = cem.named_protocol(["adjacent", "opposite"], 16, amplitude=1e-3)

fine = cem.ForwardModel(cem.disc(**tank, mesh_size=0.003, conductivity_size=0), protocol)
rod = fem.Function(fine.conductivity_space)
rod.interpolate(lambda x: np.where(np.hypot(x[0] - 0.04, x[1] - 0.03) < 0.025, 1e-4, 0.02))
noise = np.random.default_rng(0).normal(1, 1e-3, (2, *protocol.shape))
data, water = fine.solve(rod) * noise[0], fine.solve(0.02) * noise[1]

result = cem.reconstruct(cem.ForwardModel(cem.disc(**tank), protocol), data, reference=water)
result.plot("tank_2d.png")

area = np.sum(result.segmentation() == 1) * (0.24 / 256) ** 2
if MPI.COMM_WORLD.rank == 0:
    print(f"Radius of the rod: {np.sqrt(area / np.pi):.4f} m")
