r"""# Two coefficients of a heat equation

A plate with the diffusivity $k$ loses heat through its faces at the rate $c$:

$$ \partial_t u - \nabla\cdot(k\nabla u) + c u = f_s(x, t) \text{ in } \Omega, \qquad
\partial_n u = 0 \text{ on } \partial\Omega, \qquad u(0) = 0. $$

In each of two experiments, a heater $f_s$ circles over the plate, and 49 thermometers are read after each step of the
implicit Euler method. We recover a piecewise constant $k$ under total variation, and a smooth $c$ under a Matérn prior.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import cem_fenicsx as cem

STEPS, STEP, NOISE = 8, 0.1, 0.002
PLATE, INSERT, CENTRE = 0.1, 0.3, (0.6, 0.4)


def heat_model(cells):
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    space = fem.functionspace(domain, ("Lagrange", 1))
    u, before, k, c = (fem.Function(space) for _ in range(4))
    k.x.array[:], c.x.array[:] = PLATE, 1.0
    v, x = ufl.TestFunction(space), ufl.SpatialCoordinate(domain)
    residual = (((u - before) / STEP + c * u) * v + k * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
    places = [fem.Constant(domain, np.zeros(2)) for _ in range(2)]

    def move_heaters(step):
        for place, angle in zip(places, 2 * np.pi * step / STEPS + np.array([0, np.pi]), strict=True):
            place.value = 0.5 + 0.35 * np.array([np.cos(angle), np.sin(angle)])

    heaters = [20 * ufl.exp(-((x - place) ** 2) / 0.15**2) * v * ufl.dx for place in places]
    thermometers = np.mgrid[0.05:0.95:7j, 0.05:0.95:7j].reshape(2, -1).T
    time = {"previous": before, "steps": STEPS, "before_step": move_heaters}
    return cem.PDEModel(residual, u, [k, c], sources=heaters, observations=thermometers, **time)


fine = heat_model(60)
k, c = fine.parameter
k.interpolate(lambda x: np.where(np.hypot(x[0] - CENTRE[0], x[1] - CENTRE[1]) < 0.2, INSERT, PLATE))
c.interpolate(lambda x: 0.6 + x[1])
data = fine.solve([k, c]) + np.random.default_rng(0).normal(0, NOISE, fine.shape)

model = heat_model(24)
result = cem.invert(model, data, noise=NOISE, prior=[cem.TotalVariation(), cem.Matern(length=0.5)])
k, c = result.parameter
cem.plot(k, "heat_equation.png", label="Diffusivity")
cem.plot(c, "heat_equation_loss.png", label="Rate of loss")

x = ufl.SpatialCoordinate(k.function_space.mesh)
core = ufl.conditional(ufl.lt((x - ufl.as_vector(CENTRE)) ** 2, 0.12**2), 1.0, 0.0)
amount, area, error = (
    model.comm.allreduce(fem.assemble_scalar(fem.form(f * ufl.dx))) for f in (k * core, core, (c - 0.6 - x[1]) ** 2)
)
if model.comm.rank == 0:
    print(f"{result.status} after {len(result.objective) - 1} iterations")
    print(f"Diffusivity of the insert: {amount / area:.3f}")
    print(f"Root mean square error of the rate of loss: {np.sqrt(error):.3f}")
