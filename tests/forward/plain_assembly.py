"""The electrode model by DOLFINx's own assembly and a dense solve, on one rank, with none of the package's code."""

import numpy as np
import ufl
from dolfinx import fem


class PlainModel:
    """The data of a body on one rank, for a conduction term that `form(sigma, u, v)` gives."""

    def __init__(self, body, protocol, impedances, form, degree=2, contact=lambda x: 1, dtype=float):
        self.body, self.protocol, self.impedances, mesh = body, protocol, impedances, body.mesh
        space = fem.functionspace(mesh, ("Lagrange", degree))
        self.sigma = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)), dtype=dtype)
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        self.conduction = fem.form(form(self.sigma, u, v), dtype=np.dtype(dtype).type)
        mesh.topology.create_connectivity(mesh.topology.dim, mesh.topology.dim - 1)
        self.contacts = []
        for number in range(1, len(impedances) + 1):
            facets = fem.compute_integration_domains(
                fem.IntegralType.exterior_facet, mesh.topology, body.electrodes.find(number)
            )
            ds = ufl.Measure("ds", mesh, subdomain_id=1, subdomain_data=[(1, facets)])
            self.contacts.append(fem.form(contact(ufl.SpatialCoordinate(mesh)) * u * v * ds))

    def data(self, formula, displacement=None):
        """The data for σ = formula(x), after the nodes have moved by displacement(x) and taken σ along."""
        points = self.body.mesh.geometry.x
        self.sigma.interpolate(formula)
        rest = points.copy()
        if displacement:
            points[:, : self.body.mesh.topology.dim] += displacement(rest)
        matrix = fem.assemble_matrix(self.conduction).to_dense()
        masses = [
            fem.assemble_matrix(form).to_dense() / z for form, z in zip(self.contacts, self.impedances, strict=True)
        ]
        points[:] = rest
        loads = np.column_stack([mass.sum(axis=1) for mass in masses])
        transfer = np.diag(loads.sum(axis=0)) - loads.T @ np.linalg.solve(matrix + sum(masses), loads)
        transfer *= self.body.depth
        if self.protocol.drive == "current":
            mean = np.full(transfer.shape, 1 / len(transfer))
            transfer = np.linalg.inv(transfer + mean) - mean
        return self.protocol.patterns @ transfer @ self.protocol.measurements.T


def slope(value, step):
    """The central difference of fourth order at 0."""
    return (8 * (value(step) - value(-step)) - value(2 * step) + value(-2 * step)) / (12 * step)
