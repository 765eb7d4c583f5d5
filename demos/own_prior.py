r"""# Your own prior

A prior turns a mesh into terms of the objective. This one knows, say from an X-ray, where an organ's outline lies, and
makes a jump there cheap:

$$ R(x) = \alpha\int a\,|\nabla x|\,dx, \qquad a = 0.02 \text{ on the outline and } 1 \text{ elsewhere}, $$

with $x = \log(\sigma/\sigma_0)$. That recovers the contrast that plain total variation loses.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import cem_fenicsx as cem

CENTRE, RADIUS = (0.02, 0.01), 0.03


@dataclass(frozen=True, kw_only=True)
class KnownOutline(cem.Prior):
    width: float = 0.004

    def regularisers(self, context):
        distance = context.field.cell_means(np.linalg.norm(context.field.points - CENTRE, axis=1))
        shares = np.where(np.abs(distance - RADIUS) < self.width, 0.02, 1.0)
        return [cem.Regulariser([context.total_variation(context.automatic_weight * shares)])]


tank = {"radius": 0.1, "electrode_width": 0.02, "depth": 0.05}
protocol = cem.named_protocol("adjacent", 16, amplitude=1e-3)
fine = cem.ForwardModel(cem.disc(**tank, mesh_size=0.003, conductivity_size=0), protocol)
organ = fem.Function(fine.conductivity_space)
organ.interpolate(lambda x: np.where(np.linalg.norm(x[:2].T - CENTRE, axis=1) < RADIUS, 0.1, 0.3))
data = fine.solve(organ) * np.random.default_rng(0).normal(1, 0.01, protocol.shape)

model = cem.ForwardModel(cem.disc(**tank), protocol)
for name, prior in (("total variation", cem.TotalVariation()), ("the outline", KnownOutline())):
    result = cem.reconstruct(model, data, prior=prior)
    least = MPI.COMM_WORLD.allreduce(result.conductivity.x.array.min(), op=MPI.MIN)
    if MPI.COMM_WORLD.rank == 0:
        print(f"With {name}: {least:.3f} S/m")
result.plot("own_prior.png")
