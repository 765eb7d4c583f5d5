"""Meshes a region and its electrodes through Gmsh.

Lengths are normalised by the size of the body, so that its mesh does not depend on the unit.
"""

import threading
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from mpi4py import MPI

import numpy as np

from cem_fenicsx.arrays import Array, Indices, MeshArrays
from cem_fenicsx.errors import SolverError
from cem_fenicsx.geometry.arguments import NO_DEPTH, refuse_overlaps
from cem_fenicsx.geometry.arrays import distribute_body
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.geometry.facets import boundary, loops, measures
from cem_fenicsx.geometry.mesh_cache import kept_mesh
from cem_fenicsx.geometry.sizes import GROWTH, SMALLEST
from cem_fenicsx.runtime.parallel import collective_errors

# Gmsh keeps its state in globals.
_LOCK = threading.Lock()
_QUIET = {"General.Terminal": 0, "General.NumThreads": 1, "General.AbortOnError": 2}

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

# A point within this share of its spacing from the wall lies on it. The potential has no slope across the wall, so the
# data change by about the square of this.
ON_WALL = 0.01

# A wall that turns by more than this angle at a node has a corner there, and no new edge spans more of a curve.
_CORNER = np.pi / 5
# The potential is singular at both ends of an electrode, which one edge cannot show.
_LEAST_EDGES = 2


@contextmanager
def gmsh_model(options: Mapping[str, float]) -> Iterator[Any]:
    """Yield `gmsh` with an empty, silent model and these numeric options. A user's own session stays as it was."""
    try:
        import gmsh
    except OSError as error:
        raise SolverError(
            f"Gmsh cannot load a system library ({error}). On Debian or Ubuntu run: apt-get install "
            "libglu1-mesa libgl1 libgomp1 libfontconfig1 libxcursor1 libxft2 libxinerama1"
        ) from error
    with _LOCK, ExitStack() as undo:
        if gmsh.isInitialized():
            undo.callback(gmsh.model.setCurrent, gmsh.model.getCurrent())
        else:
            gmsh.initialize(readConfigFiles=False, interruptible=False)
            undo.callback(gmsh.finalize)
        for name, value in (_QUIET | dict(options)).items():
            undo.callback(gmsh.option.setNumber, name, gmsh.option.getNumber(name))
            gmsh.option.setNumber(name, value)
        gmsh.model.add("cem-fenicsx")
        undo.callback(gmsh.model.remove)
        yield gmsh


def model_nodes(gmsh: Any) -> tuple[Indices, Array]:
    """The rising node tags (n,) of the current model and their coordinates (n, 3)."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    order = np.argsort(tags)
    return tags[order].astype(np.int64), coordinates.reshape(-1, 3)[order]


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
    sampling = None if points else int(4 * max(model.occ.getMass(1, tag) for tag in edges) / edge_size) + 4
    grade_from(model, sorted(edges), dimension, size, edge_size, growth=growth, sampling=sampling)


def grade_from(
    model: Any,
    tags: list[int],
    dimension: int,
    size: float,
    edge_size: float,
    start: float = 0.0,
    growth: float | None = None,
    sampling: int | None = None,
) -> None:
    """Let the cells grow from `edge_size` to `size` as the distance from some points rises beyond `start`.

    With a `sampling`, the `tags` are those of curves, each of which counts as so many points.
    """
    fields = model.mesh.field
    distance = fields.add("Distance")
    fields.setNumbers(distance, "PointsList" if sampling is None else "CurvesList", tags)
    if sampling is not None:
        fields.setNumber(distance, "Sampling", sampling)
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


def spacings(points: Array) -> Array:
    """The distance from each of (L, d) normalised points to the nearest other one. They must be apart."""
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    refuse_overlaps(distances < 10 * SMALLEST)
    return np.sort(distances, axis=1)[:, 1]


def with_points(bare: Drawing, points: Array) -> Drawing:
    """A drawing with electrodes at (L, d) points on its boundary or inside it."""

    def draw(occ: Any) -> tuple[Entity, list[list[Entity]]]:
        return bare(occ)[0], [[(0, occ.addPoint(*(*point, 0.0)[:3]))] for point in points]

    return draw


def with_true_volume(mesh: MeshArrays) -> MeshArrays:
    """A unit cylinder's mesh whose wall straddles the true one, and does not lie within it.

    A facet lies on average Σ e²/24 inside, over its edges e as seen along z. That would be most of the data's error.
    """
    facets, normals = boundary(mesh.points, mesh.cells)
    facets = facets[np.abs(normals[:, 2]) < 0.5]
    corners, areas = mesh.points[facets, :2], measures(mesh.points[facets])
    gaps = ((corners - np.roll(corners, 1, axis=1)) ** 2).sum(axis=(1, 2)) / 24
    lost, around = (np.bincount(facets.ravel(), w.repeat(3), len(mesh.points)) for w in (gaps * areas, areas))
    return replace(mesh, points=mesh.points * (1 + np.outer(lost / np.where(around > 0, around, 1), (1, 1, 0))))


@dataclass(frozen=True)
class Normalisation:
    """A normalised point x lies at `origin + unit · x` in m."""

    unit: float
    origin: tuple[float, ...] = (0.0, 0.0)

    def body(
        self,
        forward: Callable[[], MeshArrays],
        bare: Callable[[float], MeshArrays],
        conductivity_size: float,
        *,
        depth: float = NO_DEPTH,
        comm: MPI.Comm,
    ) -> Body:
        """Make the forward mesh on rank 0, and a `bare` one of the given size unless that is 0. Collective."""
        fine = coarse = None
        with collective_errors(comm):
            if comm.rank == 0:
                fine = self._in_metres(forward())
                coarse = self._in_metres(bare(conductivity_size)) if conductivity_size else None
        return distribute_body(fine, comm, depth=depth, conductivity=coarse)

    def _in_metres(self, arrays: MeshArrays) -> MeshArrays:
        return replace(arrays, points=arrays.points * self.unit + (*self.origin, 0.0)[: arrays.dimension])


def coarsened(mesh: MeshArrays, size: float) -> MeshArrays:
    """Mesh a plane region anew with triangles of `size` in m. Its corners and the electrodes' ends stay nodes."""
    origin, unit = mesh.points.min(axis=0), np.ptp(mesh.points, axis=0).max()
    points, size = (mesh.points - origin) / unit, size / unit
    tag_of = dict(zip(map(frozenset, mesh.electrode_facets.tolist()), mesh.electrode_tags.tolist(), strict=True))
    rings = sorted(loops(boundary(points, mesh.cells)[0]), key=lambda ring: -np.ptp(points[ring], axis=0).sum())
    electrodes: list[list[tuple[int, int]]] = [[] for _ in range(mesh.electrode_tags.max())]
    with meshing(size) as gmsh:
        geo, curves, graded, lengths = gmsh.model.geo, [], [], []
        for ring in rings:
            tags = np.array([tag_of.get(frozenset(edge), 0) for edge in pairwise([*ring.tolist(), int(ring[0])])])
            corners, tags = _thinned(points[ring], tags, size)
            numbers = [geo.addPoint(x, y, 0) for x, y in corners]
            lines = [geo.addLine(*ends) for ends in pairwise([*numbers, numbers[0]])]
            for k, line in enumerate(lines):
                geo.mesh.setTransfiniteCurve(line, 2)
                if tags[k]:
                    electrodes[tags[k] - 1].append((1, line))
                    graded += [numbers[k], numbers[(k + 1) % len(lines)]]
                    lengths.append(np.linalg.norm(corners[k] - corners[(k + 1) % len(lines)]))
            curves.append(geo.addCurveLoop(lines))
        geo.addPlaneSurface(curves)
        geo.synchronize()
        if (near := max(float(np.median(lengths)), size / 2)) < 0.9 * size:
            grade_from(gmsh.model, graded, 2, size, near)
        gmsh.model.mesh.generate(2)
        coarse = extract(gmsh, 2, electrodes)
    return MeshArrays(origin + unit * coarse.points, coarse.cells, coarse.electrode_facets, coarse.electrode_tags)


def _thinned(ring: Array, tags: np.ndarray, size: float) -> tuple[Array, np.ndarray]:
    """Fewer points along a closed (n, 2) ring, and the tag of the edge that each begins, given those of its own."""
    edges = (np.roll(ring, -1, axis=0) - ring) @ np.array([1, 1j])
    turns, count = np.abs(np.angle(edges / np.roll(edges, 1))), len(ring)
    kept = np.flatnonzero((tags != np.roll(tags, 1)) | (turns > _CORNER)).tolist() or [0]
    points, new_tags = [], []
    for first, last in pairwise([*kept, kept[0] + count]):
        nodes = np.arange(first, last + 1) % count
        along = np.append(0, np.cumsum(np.abs(edges[nodes[:-1]])))
        pieces = max(along[-1] / size, turns[nodes[1:-1]].sum() / _CORNER, _LEAST_EDGES if tags[first] else 1)
        places = np.linspace(0, along[-1], int(np.ceil(pieces - 1e-6)), endpoint=False)
        points.append(np.column_stack([np.interp(places, along, axis) for axis in ring[nodes].T]))
        new_tags += [tags[first]] * len(places)
    return np.concatenate(points), np.array(new_tags)
