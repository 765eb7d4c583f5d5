"""The local tensors of ∂A/∂σ, and their contraction with potentials."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from cem_fenicsx.forward.compiled import BilinearForm
from cem_fenicsx.parallel import Array
from cem_forms.electrode_model import ElectrodeModel

# Numbers in a batch's work arrays: about what the second-level cache holds.
_BATCH_SIZE = 2**16


def local_tensors(potential_space: fem.FunctionSpace, degree: int) -> Array:
    """(cells, vertices, n, n): the derivative of each cell's matrix by σ at each of its vertices."""
    mesh = potential_space.mesh
    dimension = mesh.topology.dim
    forms = ElectrodeModel(dimension, degree, broken=True)
    space = fem.functionspace(mesh, forms.potential_element)
    direction = fem.Function(fem.functionspace(mesh, forms.conductivity_element))
    form = BilinearForm(mesh.comm, forms.conductivity_derivative()).bind(space, {forms.direction: direction})

    cells = mesh.topology.index_map(dimension).size_local
    dofs = space.dofmap.list[:cells]
    width = dofs.shape[1]
    # A row of the broken matrix holds one cell's entries, in ascending order of dof.
    order = np.argsort(np.argsort(dofs, axis=1), axis=1)
    matrix = fem.create_matrix(form)
    entries = matrix.indptr[dofs][:, :, None] + order[:, None, :]
    tensors = np.empty((cells, dimension + 1, width, width))
    for vertex in range(dimension + 1):
        direction.x.array[:] = 0.0
        direction.x.array[direction.function_space.dofmap.list[:, vertex]] = 1.0
        matrix.data[:] = 0.0
        fem.assemble_matrix(matrix, form)
        tensors[:, vertex] = matrix.data[entries]
    return tensors


@dataclass(frozen=True)
class _Patches:
    """Vertices that lie in equally many cells, with the potential dofs and tensors of those cells."""

    vertices: NDArray[np.intp]
    dofs: NDArray[np.int32]
    tensors: Array


class Sensitivity:
    """Evaluates uᵀ (∂A/∂σ_i) v for every local vertex i and many potentials u and v, by batched BLAS."""

    def __init__(self, potential_space: fem.FunctionSpace, vertex_space: fem.FunctionSpace, degree: int) -> None:
        tensors = local_tensors(potential_space, degree)
        cells, corners, width, _ = tensors.shape
        index_map = vertex_space.dofmap.index_map
        self._vertex_count = index_map.size_local + index_map.num_ghosts

        corner_vertices = vertex_space.dofmap.list[:cells].ravel()
        valence = np.bincount(corner_vertices, minlength=self._vertex_count)
        by_vertex = np.argsort(corner_vertices, kind="stable")
        first = np.cumsum(valence) - valence
        self._unused = np.flatnonzero(valence == 0)
        self._patches = []
        for count in np.unique(valence[valence > 0]):
            vertices = np.flatnonzero(valence == count)
            members = by_vertex[first[vertices][:, None] + np.arange(count)]
            dofs = potential_space.dofmap.list[members // corners]
            self._patches.append(_Patches(vertices, dofs, tensors.reshape(-1, width, width)[members]))

    def contract(self, left: Array, right: Array, pack: Callable[[Array], Array], size: int) -> Array:
        """This rank's share of pack(leftᵀ (∂A/∂σ_i) right), with shape (local vertices, size).

        Args:
            left: (local dofs, p) potentials.
            right: (local dofs, q) potentials.
            pack: Maps a batch (b, p, q) to the (b, size) numbers that are kept.
            size: The number kept for each vertex.
        """
        rows = np.empty((self._vertex_count, size))
        rows[self._unused] = 0.0
        p, q = left.shape[1], right.shape[1]
        for patches in self._patches:
            height = patches.dofs[0].size
            step = max(1, _BATCH_SIZE // (height * (p + q) + p * q))
            for start in range(0, len(patches.vertices), step):
                batch = slice(start, start + step)
                near_right = right.take(patches.dofs[batch], axis=0)
                near_left = near_right if left is right else left.take(patches.dofs[batch], axis=0)
                fluxes = (patches.tensors[batch] @ near_right).reshape(-1, height, q)
                rows[patches.vertices[batch]] = pack(near_left.reshape(-1, height, p).mT @ fluxes)
        return rows
