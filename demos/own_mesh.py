"""# Your own mesh

Any DOLFINx mesh of triangles or tetrahedra is a body once its electrodes are tagged 1 … L. `cem.read_mesh` does the
same for a Gmsh, XDMF or EIDORS file, and `cem.polygon` meshes an outline.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import cem_fenicsx as cem

# Four electrodes of 2 cm on each side of a 20 cm square, anticlockwise.
ALONG = [complex(x, -0.1) for x in (-0.06, -0.02, 0.02, 0.06)]
CENTRES = np.outer(1j ** np.arange(4), ALONG).ravel()


def square_tank(cells):
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [(-0.1, -0.1), (0.1, 0.1)], [cells, cells])
    domain.topology.create_connectivity(1, 2)
    wall = mesh.exterior_facet_indices(domain.topology)
    middles = mesh.compute_midpoints(domain, 1, wall) @ [1, 1j, 0]
    facets, electrodes = np.nonzero(np.abs(middles[:, None] - CENTRES) < 0.01)
    tags = mesh.meshtags(domain, 1, wall[facets], np.int32(1 + electrodes))
    body = cem.tagged_body(domain, tags, depth=0.05)
    return cem.ForwardModel(body, cem.named_protocol(["adjacent", "skip-4"], 16, amplitude=1e-3), 1e-2)


fine = square_tank(80)
rod = fem.Function(fine.conductivity_space)
rod.interpolate(lambda x: np.where(np.hypot(x[0] + 0.03, x[1] - 0.02) < 0.025, 1.0, 0.02))
data = fine.solve(rod) * np.random.default_rng(0).normal(1, 1e-3, fine.protocol.shape)

result = cem.reconstruct(square_tank(40), data, reference=fine.solve(0.02))
result.plot("own_mesh.png")

_, columns = np.nonzero(result.segmentation() == 2)
if MPI.COMM_WORLD.rank == 0:
    print(f"Place of the rod along x: {0.2 * (columns.mean() + 0.5) / 256 - 0.1:.4f} m")
