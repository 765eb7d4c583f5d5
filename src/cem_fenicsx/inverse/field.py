"""The unknown field x on a mesh, and the positive coefficient σ(x) that it stands for."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la
from numpy.typing import ArrayLike
from scipy import sparse

from cem_fenicsx.geometry.arrays import gather_nodal
from cem_fenicsx.optim.maps import MatrixMap, sparse_matrix
from cem_fenicsx.parallel import Array, global_sum
from cem_forms.regularisation import cell_gradients, nodal_areas, nodal_volumes

type Unknown = Literal["linear", "log", "contrast"]


@dataclass(frozen=True)
class Parametrisation:
    """Turns the unknown x of the solver into the positive coefficient σ, for a background σ₀.

    The kinds are σ = x (`"linear"`), σ = σ₀ eˣ (`"log"`) and σ = σ₀ (1 + x)/(1 − x) (`"contrast"`).
    The contrast x = (σ − σ₀)/(σ + σ₀) is −1 for an insulator and 1 for a metal. The response of a small
    object is proportional to it in 2D, so the problem is nearly linear in it.
    """

    kind: Unknown
    background: float

    def coefficient(self, x: Array) -> Array:
        """The coefficient σ that the unknown x stands for."""
        if self.kind == "linear":
            return x
        return self.background * (np.exp(x) if self.kind == "log" else (1 + x) / (1 - x))

    def slope(self, x: Array) -> Array:
        """The derivative dσ/dx of the coefficient by the unknown."""
        if self.kind == "linear":
            return np.ones_like(x)
        return self.background * (np.exp(x) if self.kind == "log" else 2 / (1 - x) ** 2)

    def unknown(self, coefficient: ArrayLike) -> Array:
        """The unknown x that stands for a coefficient σ."""
        if self.kind == "linear":
            return np.asarray(coefficient, dtype=float)
        ratio = np.divide(coefficient, self.background)
        return np.log(ratio) if self.kind == "log" else 1 - 2 / (1 + ratio)

    @property
    def centre(self) -> float:
        """The value of x that stands for the background."""
        return self.background if self.kind == "linear" else 0.0

    @property
    def unit(self) -> float:
        """The x that an insulator has less than the background, to first order."""
        return {"linear": 2 * abs(self.background), "log": 2.0, "contrast": 1.0}[self.kind]


class Field:
    """The piecewise linear functions on a simplex mesh, with the operators that priors are made of.

    Attributes:
        space: The `("Lagrange", 1)` space that holds the functions.
        size: The number of dofs that this rank owns.

    Example:
        The mean of x over the unit square is a half:

        >>> from mpi4py import MPI
        >>> from dolfinx import fem, mesh
        >>> field = cem.Field(fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), ("Lagrange", 1)))
        >>> round(field.mean(field.points[:, 0]), 6)
        0.5
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        self.space = space
        self.size: int = space.dofmap.index_map.size_local
        self.dimension: int = space.mesh.topology.dim
        self._cells = space.mesh.topology.index_map(self.dimension).size_local

    @property
    def comm(self) -> MPI.Intracomm:
        """The communicator of the mesh."""
        return self.space.mesh.comm

    @cached_property
    def points(self) -> Array:
        """The coordinates in m of this rank's dofs, with shape (size, dimension)."""
        return self.space.tabulate_dof_coordinates()[: self.size, : self.dimension]

    @cached_property
    def volumes(self) -> Array:
        """The area or volume ∫ φ_i dx that belongs to each of this rank's dofs."""
        return self._assemble(nodal_volumes(self.space))

    @cached_property
    def areas(self) -> Array:
        """The share ∫ φ_i ds of the boundary that belongs to each of this rank's dofs."""
        return self._assemble(nodal_areas(self.space))

    def _assemble(self, form: ufl.Form) -> Array:
        vector = fem.assemble_vector(fem.form(form))
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: self.size].copy()

    @cached_property
    def measure(self) -> float:
        """The area or volume of the mesh."""
        return float(global_sum(self.comm, self.volumes.sum()))

    def mean(self, values: np.ndarray) -> float:
        """Return the mean over the mesh of a function with this rank's dofs."""
        return float(global_sum(self.comm, self.volumes @ values)) / self.measure

    def median(self, values: Array) -> float:
        """Return the value that a function with this rank's dofs exceeds on half of the mesh."""
        whole, volumes = (np.concatenate(self.comm.allgather(part)) for part in (values, self.volumes))
        return float(np.quantile(whole, 0.5, weights=volumes, method="inverted_cdf"))

    def gathered(self, values: np.ndarray) -> Any:
        """Return real or complex dofs in the order of the mesh's input on rank 0, and None on the others."""
        real = gather_nodal(self.function(values.real))
        imaginary = gather_nodal(self.function(values.imag)) if np.iscomplexobj(values) else None
        return real if real is None or imaginary is None else real + 1j * imaginary

    @cached_property
    def gradient(self) -> MatrixMap:
        """The matrix R that integrates the gradient over each cell: (R x)_li = ∫_{cell i} ∂x/∂χ_l dx.

        Each rank holds the rows of its own cells, first for l = 1, then for l = 2, and so on.
        """
        mesh, dofs = self.space.mesh, self.space.dofmap.index_map
        cellwise, direction = fem.functionspace(mesh, ("DG", 0)), fem.Constant(mesh, np.zeros(self.dimension))
        form, blocks = fem.form(cell_gradients(self.space, cellwise, direction)), []
        for axis in np.eye(self.dimension):
            direction.value = axis
            local = sparse.csr_array(fem.assemble_matrix(form).to_scipy(ghosted=True))
            blocks.append(local[cellwise.dofmap.list[: self._cells, 0]])
        rows = sparse.vstack(blocks, format="csr")
        columns = dofs.local_to_global(rows.indices.astype(np.int32))
        rows = sparse.csr_array((rows.data, columns, rows.indptr), shape=(rows.shape[0], dofs.size_global))
        return MatrixMap(sparse_matrix(self.comm, rows, self.size))

    def cell_labels(self, components: int) -> np.ndarray:
        """Number the rows of an operator like `gradient` in a way that does not depend on the partition."""
        cells = np.asarray(self.space.mesh.topology.original_cell_index[: self._cells])
        return (components * cells + np.arange(components)[:, None]).ravel()

    def cell_means(self, values: Array) -> Array:
        """Return the mean over each of this rank's cells of a function with this rank's dofs."""
        return self.function(values).x.array[self.space.dofmap.list[: self._cells]].mean(axis=1)

    def function(self, values: Array | float, name: str = "f") -> fem.Function:
        """Make the DOLFINx function that has these values at this rank's dofs. Collective."""
        function = fem.Function(self.space, name=name)
        function.x.array[: self.size] = values
        function.x.scatter_forward()
        return function
