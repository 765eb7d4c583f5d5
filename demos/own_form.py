r"""# Your own physics

A limb's fibres wind round its bone, and conduct four times as well along their direction $f$ as across it. We
replace the model's conduction term by

$$ \int \sigma\,\big(\nabla u\cdot\nabla v + 3\,(f\cdot\nabla u)(f\cdot\nabla v)\big)\,dx, $$

and image a bruise. The Jacobian follows from the form, so nothing else changes.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import cem_fenicsx as cem

limb = {"radius": 0.06, "electrodes": 16, "electrode_width": 0.01, "depth": 0.05}
protocol = cem.named_protocol(["adjacent", "opposite"], 16, amplitude=1e-3)


def model_with_fibres(body):
    x, y = ufl.SpatialCoordinate(body.mesh)
    # A spiral, which fades out within a centimetre of the centre.
    fibre = ufl.as_vector([0.5 * x - y, x + 0.5 * y]) / ufl.sqrt(1.25 * (x**2 + y**2 + 0.01**2))

    def conduction(sigma, u, v):
        along = ufl.dot(fibre, ufl.grad(u)) * ufl.dot(fibre, ufl.grad(v))
        return sigma * (ufl.inner(ufl.grad(u), ufl.grad(v)) + 3 * along) * ufl.dx(degree=5)

    return cem.ForwardModel(body, protocol, contact_impedance=1e-3, form=conduction)


fine = model_with_fibres(cem.disc(**limb, mesh_size=0.0015, conductivity_size=0))
bruise = fem.Function(fine.conductivity_space)
bruise.interpolate(lambda x: np.where(np.hypot(x[0] - 0.025, x[1] - 0.015) < 0.014, 0.3, 0.15))
data = fine.solve(bruise) * np.random.default_rng(0).normal(1, 1e-3, protocol.shape)

result = cem.reconstruct(model_with_fibres(cem.disc(**limb)), data)
result.plot("own_form.png")

if MPI.COMM_WORLD.rank == 0:
    (found,) = result.objects
    print(f"Centre of the bruise: {np.round(found['centre'], 3)} m")
    print(f"Radius of the bruise: {np.sqrt(found['size'] / np.pi):.4f} m")
    print(f"Conductivity of the bruise: {found['conductivity']:.3f} S/m")
