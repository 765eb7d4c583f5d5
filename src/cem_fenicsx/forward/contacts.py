"""The electrode terms of the model, and their derivatives."""

import numpy as np
from dolfinx import fem
from scipy import sparse

from cem_fenicsx.forward.compiled import BilinearForm
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.parallel import Array, global_sum
from cem_forms.electrode_model import ElectrodeModel


class Contacts:
    """The matrices M_k = ∂A/∂y_k of the electrodes, where y_k = 1/ζ_k.

    Each rank holds the share of its own facets, on its local (owned and ghost) dofs.

    Attributes:
        areas: (L,) sizes of the electrodes: m² in 3D, m in 2D.
    """

    def __init__(self, body: Body, space: fem.FunctionSpace, forms: ElectrodeModel) -> None:
        form = BilinearForm(body.comm, forms.admittance_derivative())
        topology = body.mesh.topology
        topology.create_connectivity(topology.dim - 1, topology.dim)
        topology.create_connectivity(topology.dim, topology.dim - 1)
        self.dofs: list[np.ndarray] = []
        self.matrices: list[sparse.csr_array] = []
        for number in range(1, body.electrode_count + 1):
            facets = fem.compute_integration_domains(
                fem.IntegralType.exterior_facet, topology, body.electrodes.find(number)
            )
            whole = sparse.csr_array(fem.assemble_matrix(form.bind(space, electrode=facets)).to_scipy(ghosted=True))
            # Basis functions that vanish on the electrode leave round-off, which 1/ζ would magnify.
            diagonal = whole.diagonal()
            dofs = np.flatnonzero(diagonal > 1e-20 * diagonal.max(initial=0.0))
            self.dofs.append(dofs)
            self.matrices.append(whole[dofs][:, dofs])
        self.loads = [matrix.sum(axis=1) for matrix in self.matrices]
        self.areas = global_sum(body.comm, [load.sum() for load in self.loads])

    def currents(self, fields: Array) -> Array:
        """This rank's share of ∫_{e_k} u ds for each electrode k and each column u of `fields`."""
        return np.array([load @ fields[dofs] for load, dofs in zip(self.loads, self.dofs, strict=True)])

    def contract(self, fields: Array, voltages: Array) -> Array:
        """This rank's share of ∫_{e_k} (u_p − U_kp)(u_q − U_kq) ds, with shape (L, P, P)."""
        drops = (fields[dofs] - voltage for dofs, voltage in zip(self.dofs, voltages, strict=True))
        return np.array([drop.T @ (matrix @ drop) for drop, matrix in zip(drops, self.matrices, strict=True)])
