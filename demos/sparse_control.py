r"""# Sparse and bounded control of Poisson's equation

Heaters and coolers $m$ are to bring the temperature $u$ of a plate near a target $t$:

$$ \min_m \int \tfrac12 (u - t)^2 + \tfrac\alpha2 m^2 + \beta |m| \,dx, \qquad
-\Delta u = m \text{ in } \Omega, \quad u = 0 \text{ on } \partial\Omega, \quad |m| \le b. $$

The term in $|m|$ switches the control off wherever it does not pay. With the adjoint $-\Delta p = t - u$, the optimum
is $m = \operatorname{sign}(p) \min(b, \max(|p| - \beta, 0) / \alpha)$. We make the target for
$p = \sin(2\pi x) \sin(\pi y) / 100$, so that the answer is known.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import cem_fenicsx as cem

ALPHA, BETA, BOUND = 5e-4, 4e-3, 8.0

domain = mesh.create_unit_square(MPI.COMM_WORLD, 64, 64)
space = fem.functionspace(domain, ("Lagrange", 1))
u, m, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
domain.topology.create_connectivity(1, 2)
wall = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(domain.topology))
residual = (ufl.inner(ufl.grad(u), ufl.grad(v)) - m * v) * ufl.dx
model = cem.PDEModel(residual, u, m, bcs=[fem.dirichletbc(0.0, wall, space)])

adjoint, exact, target = (fem.Function(space) for _ in range(3))
adjoint.interpolate(lambda x: np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1]) / 100)
p = adjoint.x.array
exact.x.array[:] = np.sign(p) * np.clip((np.abs(p) - BETA) / ALPHA, 0, BOUND)
model.solve(exact)
target.x.array[:], m.x.array[:] = u.x.array + 5 * np.pi**2 * p, 0.0

objective = ((u - target) ** 2 / 2 + ALPHA / 2 * m**2 + BETA * abs(m)) * ufl.dx
result = cem.minimise(objective, model, lower=-BOUND, upper=BOUND)
cem.plot(result.parameter, "sparse_control.png", label="Control")

found = result.parameter
error, size = (model.comm.allreduce(fem.assemble_scalar(fem.form(f**2 * ufl.dx))) for f in (found - exact, exact))
if model.comm.rank == 0:
    print(f"{result.status} after {len(result.objective) - 1} iterations")
    print(f"Relative error of the control: {np.sqrt(error / size):.4f}")
