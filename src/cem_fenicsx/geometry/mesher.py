"""Meshes a region with electrode patches on its boundary through Gmsh, in normalised lengths."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from cem_fenicsx.errors import SolverError
from cem_fenicsx.geometry.arrays import MeshArrays
from cem_fenicsx.geometry.gmsh_model import gmsh_model, model_nodes
from cem_fenicsx.geometry.mesh_cache import kept_mesh
from cem_fenicsx.geometry.sizes import GROWTH

# Gmsh's (dimension, tag).
type Entity = tuple[int, int]
# Draws with Gmsh's OpenCASCADE kernel, and returns the region and the patches of each electrode.
type Drawing = Callable[[Any], tuple[Entity, list[list[Entity]]]]

# The corners of an electrode with so few sides are sharp, and singular like its ends.
_FEW_SIDES = 4
_SIMPLEX_TYPE = {0: 15, 1: 1, 2: 2, 3: 4}
# Defaults are set too, since the user's own session may have changed them.
_OPTIONS = {
    "Geometry.OCCParallel": 0,
    "Geometry.ToleranceBoolean": 0,
    "Mesh.Algorithm": 6,
    "Mesh.Algorithm3D": 1,
    "Mesh.ElementOrder": 1,
    "Mesh.LcIntegrationPrecision": 1e-4,
    "Mesh.MaxNumThreads1D": 1,
    "Mesh.MaxNumThreads2D": 1,
    "Mesh.MaxNumThreads3D": 1,
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.MeshSizeFactor": 1,
    "Mesh.MeshSizeFromCurvature": 0,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.MeshSizeMin": 0,
    "Mesh.Optimize": 1,
    "Mesh.OptimizeNetgen": 0,
    "Mesh.RandomSeed": 1,
    "Mesh.RecombineAll": 0,
    "Mesh.Smoothing": 1,
    "Mesh.SubdivisionAlgorithm": 0,
}


@contextmanager
def meshing(size: float, **options: float) -> Iterator[Any]:
    """Yield Gmsh set up for cells of at most `size`, and take what the block raises for its failure."""
    with gmsh_model(
        _OPTIONS | {f"Mesh.{name}": value for name, value in (options | {"MeshSizeMax": size}).items()}
    ) as gmsh:
        try:
            yield gmsh
        except (SolverError, MemoryError):
            raise
        except Exception as error:  # Gmsh raises nothing more specific.
            raise SolverError(f"Gmsh could not mesh the body: {error}. Try another mesh_size.") from error


def generate(draw: Drawing, size: float, edge_size: float | None = None, growth: float | None = None) -> MeshArrays:
    """Mesh a drawing with cells of `size`, which shrink to `edge_size` at the edges of its electrodes."""
    with meshing(size) as gmsh:
        region, patches = draw(gmsh.model.occ)
        dimension = region[0]
        electrodes = _imprint(gmsh.model.occ, region, patches)
        gmsh.model.occ.synchronize()

        def made() -> MeshArrays:
            if edge_size is not None and edge_size < size:
                _grade(gmsh.model, dimension, electrodes, size, edge_size, growth)
            gmsh.model.mesh.generate(dimension)
            return extract(gmsh, dimension, electrodes)

        return kept_mesh(gmsh, (dimension, electrodes, size, edge_size, growth), made)


def _imprint(occ: Any, region: Entity, patches: list[list[Entity]]) -> list[list[Entity]]:
    """Split the region's boundary along the patches, and return each electrode's share of it."""
    if not patches:
        return []
    _, children = occ.fragment([region], [patch for electrode in patches for patch in electrode])
    pieces = iter(children[1:])
    return [[piece for _ in electrode for piece in next(pieces)] for electrode in patches]


def _grade(
    model: Any, dimension: int, electrodes: list[list[Entity]], size: float, edge_size: float, growth: float | None
) -> None:
    edges = {tag for pieces in electrodes for dim, tag in pieces if dim == 0}
    points = dimension == 2 or bool(edges)
    for pieces in () if edges else electrodes:
        rims = Counter(tag for _, tag in model.getBoundary(pieces, combined=False, oriented=False))
        edges |= {tag for tag, count in rims.items() if count == 1}
        if dimension == 2 and len(pieces) <= _FEW_SIDES:
            edges |= set(rims)
    if not edges:
        return
    fields = model.mesh.field
    distance = fields.add("Distance")
    fields.setNumbers(distance, "PointsList" if points else "CurvesList", sorted(edges))
    if not points:
        longest = max(model.occ.getMass(1, tag) for tag in edges)
        fields.setNumber(distance, "Sampling", int(4 * longest / edge_size) + 4)
    grade_from(model, distance, dimension, size, edge_size, growth=growth)


def grade_from(
    model: Any,
    distance: int,
    dimension: int,
    size: float,
    edge_size: float,
    start: float = 0.0,
    growth: float | None = None,
) -> None:
    """Let the cells grow from `edge_size` to `size` as Gmsh's field `distance` rises beyond `start`."""
    fields = model.mesh.field
    threshold = fields.add("Threshold")
    reach = (size - edge_size) / (growth or GROWTH[dimension])
    settings = {"InField": distance, "SizeMin": edge_size, "SizeMax": size, "DistMin": start, "DistMax": start + reach}
    for name, value in settings.items():
        fields.setNumber(threshold, name, value)
    fields.setAsBackgroundMesh(threshold)


def extract(gmsh: Any, dimension: int, electrodes: list[list[Entity]]) -> MeshArrays:
    """The cells of Gmsh's model, and the facets of each electrode's entities."""

    def simplices(dim: int, tag: int = -1) -> np.ndarray:
        corners = gmsh.model.mesh.getElementsByType(_SIMPLEX_TYPE[dim], tag)[1]
        return corners.astype(np.int64).reshape(-1, dim + 1)

    tags, points = model_nodes(gmsh)
    cells = simplices(dimension)
    if not len(cells):
        raise SolverError("Gmsh made no cells for the body. Try a smaller mesh_size.")
    used = np.unique(cells)
    facets = [np.concatenate([simplices(*piece) for piece in pieces]) for pieces in electrodes]
    return MeshArrays(
        points[np.searchsorted(tags, used), :dimension],
        np.searchsorted(used, cells),
        np.searchsorted(used, np.concatenate(facets) if facets else []),
        np.repeat(np.arange(1, len(facets) + 1), [len(part) for part in facets]),
    )


def extrude(plane: MeshArrays, height: float, layers: int) -> MeshArrays:
    """Stack layers of prisms on a 2D mesh, each cut into three tetrahedra. Electrodes get the full height."""
    count = len(plane.points)
    levels = np.linspace(0, height, layers + 1)
    points = np.column_stack([np.tile(plane.points, (layers + 1, 1)), np.repeat(levels, count)])

    def stack(simplices: np.ndarray) -> np.ndarray:
        # Cutting each prism in the order of its node numbers makes neighbours agree on their diagonals.
        corners = simplices.shape[1]
        chain = np.hstack([np.sort(simplices, axis=1), np.sort(simplices, axis=1) + count])
        layer = np.concatenate([chain[:, first : first + corners + 1] for first in range(corners)])
        return np.concatenate([layer + level * count for level in range(layers)])

    return MeshArrays(
        points, stack(plane.cells), stack(plane.electrode_facets), np.tile(plane.electrode_tags, 2 * layers)
    )
