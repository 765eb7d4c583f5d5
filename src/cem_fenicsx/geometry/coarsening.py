"""A coarse mesh of the region that a fine plane mesh covers, with the same electrodes. Serial."""

from itertools import pairwise

import numpy as np

from cem_fenicsx.arrays import Array, MeshArrays
from cem_fenicsx.geometry.facets import boundary, loops
from cem_fenicsx.geometry.mesher import extract, grade_from, meshing

# A wall that turns by more than this angle at a node has a corner there, and no new edge spans more of a curve.
_CORNER = np.pi / 5
# The potential is singular at both ends of an electrode, which one edge cannot show.
_LEAST_EDGES = 2


def coarsened(mesh: MeshArrays, size: float) -> MeshArrays:
    """Mesh the region anew with triangles of `size` in m. The corners and the electrodes' ends stay nodes."""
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
            distance = gmsh.model.mesh.field.add("Distance")
            gmsh.model.mesh.field.setNumbers(distance, "PointsList", graded)
            grade_from(gmsh.model, distance, 2, size, near)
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
