r"""# Your own PDE: diffuse optical tomography

Light of fluence $u$ diffuses through tissue with the absorption $\mu$:

$$ -\nabla\cdot(\kappa\nabla u) + \mu u = 0 \text{ in } \Omega, \qquad
\kappa\,\partial_n u + u/2 = f_s \text{ on } \partial\Omega. $$

Twelve lamps $f_s$ shine in turn, and twelve detectors collect the light. We recover a piecewise constant $\mu$ under
total variation and hard bounds. Lengths are in m.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import cem_fenicsx as cem

KAPPA, TISSUE, TUMOUR, CENTRE = 3.3e-4, 10.0, 30.0, (0.007, 0.005)


def optical_model(cells):
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [(-0.02, -0.02), (0.02, 0.02)], [cells, cells])
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 2)))
    absorption = fem.Function(fem.functionspace(domain, ("Lagrange", 1)), name="absorption")
    absorption.x.array[:] = TISSUE
    v, x = ufl.TestFunction(u.function_space), ufl.SpatialCoordinate(domain)
    residual = (KAPPA * ufl.inner(ufl.grad(u), ufl.grad(v)) + absorption * u * v) * ufl.dx + u * v / 2 * ufl.ds

    # Forms that differ only in a Constant are compiled once.
    def spot(angle):
        direction = np.array([np.cos(angle), np.sin(angle)])
        offset = x - fem.Constant(domain, 0.02 * direction / np.abs(direction).max())
        return ufl.exp(-ufl.dot(offset, offset) / 0.002**2)

    angles = np.arange(12) * np.pi / 6
    lamps = [spot(angle) * v * ufl.ds for angle in angles]
    detectors = [spot(angle + np.pi / 12) * u * ufl.ds for angle in angles]
    return cem.PDEModel(residual, u, absorption, sources=lamps, observations=detectors)


def in_tumour(x):
    return np.hypot(x[0] - CENTRE[0], x[1] - CENTRE[1]) < 0.006


fine = optical_model(70)
fine.parameter.interpolate(lambda x: np.where(in_tumour(x), TUMOUR, TISSUE))
data = fine.solve(fine.parameter) * np.random.default_rng(0).normal(1, 0.005, fine.shape)

model = optical_model(32)
orders = cem.taylor_test(model, model.parameter)
result = cem.invert(model, data, noise=0.005 * data, prior=cem.TotalVariation(lower=5.0, upper=50.0))
cem.plot(result.parameter, "own_pde.png", label="Absorption (1/m)")

x = ufl.SpatialCoordinate(result.parameter.function_space.mesh)
core = ufl.conditional(ufl.lt((x[0] - CENTRE[0]) ** 2 + (x[1] - CENTRE[1]) ** 2, 0.004**2), 1.0, 0.0)
amount, area = (model.comm.allreduce(fem.assemble_scalar(fem.form(f * core * ufl.dx))) for f in (result.parameter, 1))
if model.comm.rank == 0:
    print(f"Taylor order: {orders[-1]:.2f}")
    print(f"Absorption in the tumour: {amount / area:.1f} per m")
