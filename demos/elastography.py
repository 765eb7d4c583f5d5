r"""# Elastography: a vector problem

A block of tissue with the shear modulus $\mu$ is held at its base, and pressed on its top:

$$ -\nabla\cdot\sigma = 0 \text{ in } \Omega, \qquad
\sigma = \mu \left(2\varepsilon + \frac{2\nu}{1 - 2\nu} \operatorname{tr}(\varepsilon) I\right), \qquad
\varepsilon = \tfrac12 (\nabla u + \nabla u^T). $$

Ultrasound gives the displacement $u$ at 900 points. We recover one $\mu$ a cell under total variation, and find a stiff
lesion. Lengths are in m, and stresses in kPa.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import cem_fenicsx as cem

SIDE, POISSON, PRESSURE, NOISE = 0.04, 0.4, 0.2, 4e-6
TISSUE, LESION, CENTRE = 5.0, 15.0, (0.024, 0.022)


def elastic_model(cells):
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (SIDE, SIDE)], [cells, cells])
    space = fem.functionspace(domain, ("Lagrange", 2, (2,)))
    u, v, modulus = fem.Function(space), ufl.TestFunction(space), fem.Function(fem.functionspace(domain, ("DG", 0)))
    modulus.x.array[:] = TISSUE
    strain = ufl.sym(ufl.grad(u))
    stress = modulus * (2 * strain + 2 * POISSON / (1 - 2 * POISSON) * ufl.tr(strain) * ufl.Identity(2))
    top = ufl.conditional(ufl.gt(ufl.FacetNormal(domain)[1], 0.5), 1.0, 0.0)
    base = fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[1], 0)), space)
    points = SIDE * np.mgrid[0.02:0.98:30j, 0.02:0.98:30j].reshape(2, -1).T
    residual = ufl.inner(stress, ufl.grad(v)) * ufl.dx + PRESSURE * top * v[1] * ufl.ds
    return cem.PDEModel(residual, u, modulus, observations=points, bcs=[base])


fine = elastic_model(40)
fine.parameter.interpolate(lambda x: np.where(np.hypot(x[0] - CENTRE[0], x[1] - CENTRE[1]) < 0.007, LESION, TISSUE))
data = fine.solve(fine.parameter) + np.random.default_rng(0).normal(0, NOISE, fine.shape)

model = elastic_model(16)
result = cem.invert(model, data, noise=NOISE)
cem.plot(result.parameter, "elastography.png", label="Shear modulus (kPa)")

x = ufl.SpatialCoordinate(result.parameter.function_space.mesh)
core = ufl.conditional(ufl.lt((x - ufl.as_vector(CENTRE)) ** 2, 0.004**2), 1.0, 0.0)
amount, area = (model.comm.allreduce(fem.assemble_scalar(fem.form(f * core * ufl.dx))) for f in (result.parameter, 1))
if model.comm.rank == 0:
    print(f"{result.status} after {len(result.objective) - 1} iterations")
    print(f"Shear modulus of the lesion: {amount / area:.1f} kPa")
