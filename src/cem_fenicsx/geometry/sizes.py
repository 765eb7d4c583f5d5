"""The cell sizes of the built-in shapes, their defaults, and the refusal of a mesh that would not fit in memory."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from math import inf

from mpi4py import MPI

import numpy as np
import psutil

from cem_fenicsx.errors import InputError, require
from cem_fenicsx.geometry.arguments import length, normalised
from cem_fenicsx.runtime.limits import MAX_MESH_CELLS
from cem_fenicsx.runtime.machine import room

CELLS_A_NODE = {2: 2, 3: 6}
# About what meshing and the least model take.
_BYTES_A_CELL = 2000

# The bytes of a model on a mesh, from its dimension and its numbers of nodes and cells.
type ModelBytes = Callable[[int, float, float], float]

_PLANNED: ContextVar[ModelBytes] = ContextVar("planned model", default=lambda *_: 0.0)

# The growth of the cell size with the distance from an electrode's edge, by dimension.
GROWTH = {2: 0.35, 3: 0.8}
# Shorter edges, relative to the body, drown in the tolerance of Gmsh's geometry kernel.
SMALLEST = 1e-5

_CONDUCTIVITY_NODES = {2: 2500, 3: 3300}
_LAYERED_NODES = 1000
# Each wavenumber of a tall body costs a solve, and its images are less sharp than a flat body's.
_TALL_NODES = 700
# So many cells of a point electrode's size reach the next electrode, and so fast they grow, by dimension.
_CELLS_TO_NEXT, _POINT_GROWTH = {2: 8, 3: 16}, {2: 0.35, 3: 0.2}
_EDGE_NODES_3D = 2600
# Measured on Gmsh's meshes: nodes = a · measure / size^d + b · boundary measure / size^(d − 1).
_NODE_DENSITY = {2: (1.16, 0.6), 3: (0.7, 0.75)}


@contextmanager
def planning(model_bytes: ModelBytes) -> Iterator[None]:
    """Let the shapes that the block makes leave room for the model that will be built on them."""
    token = _PLANNED.set(model_bytes)
    try:
        yield
    finally:
        _PLANNED.reset(token)


@dataclass(frozen=True)
class MemoryBudget:
    """The bytes at the disposal of rank 0, which meshes, and of all ranks. It is the same on every rank."""

    root: float
    total: float

    @classmethod
    def of(cls, comm: MPI.Comm) -> "MemoryBudget":
        """The budget of these ranks. Collective."""
        return cls(*room(comm, psutil.virtual_memory().total))

    def check(self, dimension: int, nodes: float, option: str, *, forward: bool = True) -> None:
        """Refuse a mesh of about so many nodes, and name the `option` that sets its size."""
        cells, remedy = CELLS_A_NODE[dimension] * nodes, f"Give a larger {option}, in m."
        require(
            cells <= MAX_MESH_CELLS,
            f"The mesh would have about {cells:.2g} cells, and the limit is {MAX_MESH_CELLS:,}. {remedy}",
        )
        model = _PLANNED.get()(dimension, nodes, cells) if forward else 0.0
        for needed, free in ((model, self.total), (_BYTES_A_CELL * cells, self.root)):
            require(
                needed <= free,
                f"A mesh of about {cells:.2g} cells needs {needed / 2**30:.3g} GiB of memory, and this run can have "
                f"{free / 2**30:.3g} GiB. {remedy}",
            )


_UNLIMITED = MemoryBudget(inf, inf)


@dataclass(frozen=True)
class Extent:
    """The measures of a 2D or 3D region and of its boundary, in normalised lengths."""

    dimension: int
    measure: float
    boundary: float

    def extruded(self, height: float) -> "Extent":
        """The extent of the prism over a 2D region."""
        return Extent(3, self.measure * height, self.boundary * height + 2 * self.measure)

    def nodes(self, size: float) -> float:
        """About how many nodes a uniform mesh has."""
        inner, outer = _NODE_DENSITY[self.dimension]
        return (inner * self.measure + outer * self.boundary * size) / size**self.dimension

    def size_for(self, nodes: float) -> float:
        """The size at which a uniform mesh has about so many nodes."""
        sizes = np.geomspace(SMALLEST, 1, 1200)
        return float(next((size for size in sizes if self.nodes(size) <= nodes), 1.0))


@dataclass(frozen=True)
class Sizes:
    """Cell sizes of the forward mesh far from and at electrode edges, and of the conductivity mesh.

    None asks for the default. A conductivity size of 0 asks for no conductivity mesh.
    """

    mesh: float | None
    edge: float | None
    conductivity: float | None
    budget: MemoryBudget = _UNLIMITED

    def normalised(self, unit: float, comm: MPI.Comm) -> "Sizes":
        """Check the user's sizes, express them in the body's unit, and find the memory for them. Collective."""

        def convert(name: str, size: float | None) -> float | None:
            if size is None:
                return None
            if length(name, size) < SMALLEST * unit:
                raise InputError(
                    f"{name} = {size:g} m is below {SMALLEST * unit:g} m, the limit for a body of this "
                    "size. Give a larger size, in m."
                )
            return float(normalised(size, unit))

        none = np.isscalar(self.conductivity) and self.conductivity == 0
        conductivity = 0.0 if none else convert("conductivity_size", self.conductivity)
        return Sizes(
            convert("mesh_size", self.mesh), convert("edge_size", self.edge), conductivity, MemoryBudget.of(comm)
        )

    def for_conductivity(self, extent: Extent, *, under_3d: bool = False, tall: bool = False) -> float:
        """The size of the conductivity mesh over `extent`, or 0."""
        if self.conductivity == 0:
            if under_3d:
                raise InputError("planar_conductivity needs a conductivity mesh: leave out conductivity_size = 0.")
            return 0.0
        size = self.conductivity or extent.size_for(
            _LAYERED_NODES if under_3d or tall else _CONDUCTIVITY_NODES[extent.dimension]
        )
        self.budget.check(extent.dimension, extent.nodes(size), "conductivity_size", forward=False)
        return size

    def for_forward(
        self, extent: Extent, *, narrowest: float, edges: float, default: float | None = None
    ) -> tuple[float, float]:
        """The sizes of the forward mesh far from and at the electrode edges.

        Args:
            extent: The region to mesh.
            narrowest: The least width of an electrode.
            edges: The number (2D) or total length (3D) of the electrode edges.
            default: The far size to use for a layered 3D mesh, whose plane `extent` is.
        """
        dimension, growth = extent.dimension, GROWTH[extent.dimension]
        natural = default or extent.size_for(_CONDUCTIVITY_NODES[dimension])
        # A finer conductivity mesh is wasted unless the potential resolves it.
        far = self.mesh or (natural if dimension == 3 or default else min(natural, self.conductivity or 1))
        if dimension == 3:
            near = min(narrowest / 2, far / 1.5, max(narrowest / 8, 2.5 * edges / _EDGE_NODES_3D) * far / natural)
        else:
            near = min(narrowest / 4, far / 4) if default else min(narrowest / 16, far / 8)
        near = min(self.edge or max(near, SMALLEST), far)
        graded = edges * (4 / growth**2 * np.log(far / near) if dimension == 2 else 2.5 / near)
        inherited = self.mesh is None and far == self.conductivity
        option = "conductivity_size" if inherited else "mesh_size or edge_size" if self.edge else "mesh_size"
        self.budget.check(dimension, extent.nodes(far) + graded, option)
        return far, near

    def for_small_electrodes(
        self, extent: Extent, spacings: np.ndarray, *, tall: bool = False
    ) -> tuple[float, float, float]:
        """The same for points, or in a tall body, where only the potential at other electrodes must be right.

        The third number is the growth of the cells.
        """
        dimension, spacing = extent.dimension, max(float(spacings.min()), float(np.median(spacings)) / 4)
        natural = extent.size_for(_TALL_NODES if tall else _CONDUCTIVITY_NODES[dimension])
        far = self.mesh or (natural if dimension == 3 else min(natural, self.conductivity or 1))
        near = min(self.edge or min(spacing / _CELLS_TO_NEXT[dimension], far / 2) * min(far / natural, 1), far)
        graded = len(spacings) * 4 * dimension / _POINT_GROWTH[dimension] ** dimension * np.log(far / near)
        self.budget.check(dimension, extent.nodes(far) + graded, "mesh_size or conductivity_size")
        return far, near, _POINT_GROWTH[dimension]
