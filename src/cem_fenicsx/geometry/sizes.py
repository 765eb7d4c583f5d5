"""Cell sizes of the built-in shapes: defaults, and a refusal of meshes too large to make."""

from dataclasses import dataclass

import numpy as np
import psutil

from cem_fenicsx.errors import InputError
from cem_fenicsx.geometry.arguments import length, normalised
from cem_fenicsx.limits import MAX_MESH_CELLS

# The growth of the cell size with the distance from an electrode's edge, by dimension.
GROWTH = {2: 0.35, 3: 0.8}
# Shorter edges, relative to the body, drown in the tolerance of Gmsh's geometry kernel.
SMALLEST = 1e-5

_CONDUCTIVITY_NODES = {2: 2500, 3: 3300}
_LAYERED_NODES = 1000
_EDGE_NODES_3D = 2600
# Measured on Gmsh's meshes: nodes = a · measure / size^d + b · boundary measure / size^(d − 1).
_NODE_DENSITY = {2: (1.16, 0.6), 3: (0.7, 0.75)}
_CELLS_A_NODE = {2: 2, 3: 6}
# About what meshing and the least model take. The model's own estimate follows once the mesh exists.
_BYTES_A_CELL = 2000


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

    def normalised(self, unit: float) -> "Sizes":
        """Check the user's sizes, and express them in the body's unit."""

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
        return Sizes(convert("mesh_size", self.mesh), convert("edge_size", self.edge), conductivity)

    def for_conductivity(self, extent: Extent, *, under_3d: bool = False) -> float:
        """The size of the conductivity mesh over `extent`, or 0."""
        if self.conductivity == 0:
            if under_3d:
                raise InputError("planar_conductivity needs a conductivity mesh: leave out conductivity_size = 0.")
            return 0.0
        size = self.conductivity or extent.size_for(
            _LAYERED_NODES if under_3d else _CONDUCTIVITY_NODES[extent.dimension]
        )
        check_cell_count(_CELLS_A_NODE[extent.dimension] * extent.nodes(size), "conductivity_size")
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
        check_cell_count(_CELLS_A_NODE[dimension] * (extent.nodes(far) + graded), "mesh_size or edge_size")
        return far, near


def check_cell_count(cells: float, option: str) -> None:
    """Refuse a mesh that would pass the limit, or that one node could not make."""
    if cells > MAX_MESH_CELLS:
        raise InputError(
            f"The mesh would have about {cells:.2g} cells, and the limit is {MAX_MESH_CELLS:,}. "
            f"Give a larger {option}, in m."
        )
    needed, total = _BYTES_A_CELL * cells, psutil.virtual_memory().total
    if needed > total:
        raise InputError(
            f"A mesh of about {cells:.2g} cells needs {needed / 2**30:.3g} GiB of memory, and this machine has "
            f"{total / 2**30:.3g} GiB. Give a larger {option}, in m."
        )
