"""Small PDEs on the unit square, whose forms are compiled once for all tests."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import cem_fenicsx as cem


def lattice(count, margin=0.1):
    return np.stack(np.meshgrid(*[np.linspace(margin, 1 - margin, count)] * 2), axis=-1).reshape(-1, 2)


def functions(cells, *elements, comm=MPI.COMM_WORLD):
    domain = mesh.create_unit_square(comm, cells, cells)
    return [fem.Function(fem.functionspace(domain, element)) for element in elements]


def wall(u):
    space, topology = u.function_space, u.function_space.mesh.topology
    topology.create_connectivity(1, 2)
    return [
        fem.dirichletbc(
            fem.Function(space), fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(topology))
        )
    ]


def poisson(cells, element=("P", 1), comm=MPI.COMM_WORLD, **options):
    """−Δu = m with u = 0 on the wall."""
    u, m = functions(cells, ("P", 1), element, comm=comm)
    v = ufl.TestFunction(u.function_space)
    return cem.PDEModel((ufl.dot(ufl.grad(u), ufl.grad(v)) - m * v) * ufl.dx, u, m, bcs=wall(u), **options)


def identity(cells, element=("P", 1), **options):
    """u = m."""
    u, m = functions(cells, element, element)
    return cem.PDEModel(ufl.inner(u - m, ufl.TestFunction(u.function_space)) * ufl.dx, u, m, **options)


def warming(cells, steps, *, nonlinear=False, initial=False, comm=MPI.COMM_WORLD, points=5):
    """u̇ − ∇·(k ∇u) + ∂u/∂x + c u = f for two sources that grow with time. c is cellwise."""
    u, k, c = functions(cells, ("P", 1), ("P", 1), ("DG", 0), comm=comm)
    old, v, domain = u.copy(), ufl.TestFunction(u.function_space), u.function_space.mesh
    k.x.array[:], c.x.array[:], time, x = 0.2, 1.0, fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain)
    old.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(2 * np.pi * x[1]))
    flux = k * (1 + u * old if nonlinear else 1) * ufl.grad(u)
    residual = (((u - old) / 0.05 + u.dx(0) + c * u) * v + ufl.dot(flux, ufl.grad(v))) * ufl.dx
    sources = [time * ufl.dot(fem.Constant(domain, np.float64(way)), x) * v * ufl.dx for way in ((9, 0), (4, -12))]

    def before_step(step):
        time.value = step / steps

    options = {"previous": old, "steps": steps, "before_step": before_step, "sources": sources, "bcs": wall(u)}
    return cem.PDEModel(residual, u, [k, c, old] if initial else [k, c], observations=lattice(points), **options)


def integral(form):
    return form.ufl_domain().ufl_cargo().comm.allreduce(fem.assemble_scalar(fem.form(form)))


def points_of(function):
    return function.function_space.tabulate_dof_coordinates().T[:2]
