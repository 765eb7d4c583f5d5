"""The electrode terms of the model, and their derivatives."""

from itertools import pairwise

import numpy as np
from dolfinx import fem
from scipy import sparse

from cem_fenicsx.forward.cells import Reference, facet_nodes, facet_sizes
from cem_fenicsx.geometry.body import Body


class Contacts:
    """This rank's facets of the electrodes, with their shares of M_k = ∂A/∂y_k, where y_k = 1/ζ_k. Collective.

    Attributes:
        electrodes: (facets,) is the electrode of each facet, counted from 0 and in rising order.
        nodes: (facets, d) are the rows of the mesh's coordinates at the corners of each facet.
        dofs: (facets, m) are the potential's dofs on each facet.
        tensors: (facets, m, m) are the facets' matrices.
        loads: The sparse (owned dofs, L) matrix has the columns M_k 1, which are ∫_{e_k} φ ds.
        areas: (L,) are the sizes of the electrodes: m² in 3D, m in 2D.
    """

    def __init__(self, body: Body, space: fem.FunctionSpace, reference: Reference) -> None:
        self._body, self._index_map, self._reference = body, space.dofmap.index_map, reference
        topology, tags = body.mesh.topology, body.electrodes
        topology.create_connectivity(topology.dim - 1, topology.dim)
        topology.create_connectivity(topology.dim, topology.dim - 1)
        facets = [
            fem.compute_integration_domains(fem.IntegralType.exterior_facet, topology, tags.find(number))
            for number in range(1, body.electrode_count + 1)
        ]
        counts = [len(pairs) // 2 for pairs in facets]
        cells, self._sides = np.concatenate(facets).reshape(-1, 2).T
        self.electrodes = np.repeat(np.arange(len(counts)), counts)
        self.nodes = facet_nodes(body.mesh, cells, self._sides)
        self.dofs = space.dofmap.list[cells[:, None], reference.facet_dofs[self._sides]]
        # A dof counts once for each electrode that it lies on.
        size = self._index_map.size_local + self._index_map.num_ghosts
        keys, places = np.unique(size * self.electrodes[:, None] + self.dofs, return_inverse=True)
        self._touching, self._places = np.divmod(keys, size), places.reshape(self.dofs.shape)
        self._spans = [slice(*ends) for ends in pairwise(np.searchsorted(keys, size * np.arange(len(counts) + 1)))]
        self.measure()

    def measure(self) -> None:
        """Take up the mesh's present coordinates. Collective."""
        sizes = facet_sizes(self._body.mesh, self.nodes)
        self.tensors = sizes[:, None, None] * self._reference.contact[self._sides]
        rows, columns = (v.ravel() for v in np.broadcast_arrays(self._places[:, :, None], self._places[:, None]))
        self._masses = sparse.csr_array((self.tensors.ravel(), (rows, columns)), shape=(len(self._touching[0]),) * 2)
        # The electrodes hold few dofs, so every rank may see them all.
        own = self._index_map.local_to_global(self.dofs.ravel()), self.electrodes.repeat(self.dofs.shape[1])
        shares = self._body.comm.allgather((*own, self.tensors.sum(axis=2).ravel()))
        rows, columns, values = map(np.concatenate, zip(*shares, strict=True))
        (first, end), count = self._index_map.local_range, len(self._spans)
        kept = (first <= rows) & (rows < end)
        self.loads = sparse.csr_array((values[kept], (rows[kept] - first, columns[kept])), shape=(end - first, count))
        self.areas = np.bincount(columns, values, count)

    def contract(self, fields: np.ndarray) -> np.ndarray:
        """This rank's (L, L, L) share of ∫_{e_k} (u_p − δ_kp)(u_q − δ_kq) ds, where u_p has electrode p at 1 V."""
        electrodes, dofs = self._touching
        drops = fields.take(dofs, axis=0)
        drops[np.arange(len(dofs)), electrodes] -= 1.0
        currents = self._masses @ drops
        return np.array([drops[span].T @ currents[span] for span in self._spans])
