r"""# A 3D cylinder

Three rings of eight electrodes see a conductive ball. The prior is total variation,
$\alpha\int|\nabla\log\sigma|\,dx$, within hard bounds.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import cem_fenicsx as cem

BALL = np.array([0.04, 0.0, 0.13])
shape = {"electrodes": 8, "electrode_width": 0.03, "electrode_height": 0.03, "ring_heights": [0.04, 0.1, 0.16]}
protocol = cem.named_protocol("all-against-one", 24, amplitude=1e-3, measurements="electrodes")

fine = cem.ForwardModel(
    cem.cylinder(0.1, 0.2, **shape, mesh_size=0.014, edge_size=0.012, conductivity_size=0), protocol
)
ball = fem.Function(fine.conductivity_space)
ball.interpolate(lambda x: np.where(np.linalg.norm(x.T - BALL, axis=1) < 0.03, 0.2, 0.02))
noise = np.random.default_rng(0).normal(1, 1e-3, (2, *protocol.shape))
data, water = fine.solve(ball) * noise[0], fine.solve(0.02) * noise[1]

body = cem.cylinder(0.1, 0.2, **shape, mesh_size=0.016, edge_size=0.015, conductivity_size=0)
model = cem.ForwardModel(body, protocol)
result = cem.reconstruct(model, data, water, prior=cem.TotalVariation(lower=0.01, upper=1.0))
result.plot("cylinder_3d.png")

values, points = result.conductivity.x.array, model.conductivity_space.tabulate_dof_coordinates()
peak = MPI.COMM_WORLD.allreduce(values.max(), op=MPI.MAX)
inside = np.concatenate(MPI.COMM_WORLD.allgather(points[values > (peak + result.background) / 2]))
if MPI.COMM_WORLD.rank == 0:
    print(f"Distance from the ball: {np.linalg.norm(inside.mean(axis=0) - BALL):.4f} m")
