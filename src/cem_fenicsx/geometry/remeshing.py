"""Fills a closed surface with tetrahedra through Gmsh, on new triangles that suit the electrodes."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from cem_fenicsx.errors import SolverError
from cem_fenicsx.geometry.arrays import MeshArrays
from cem_fenicsx.geometry.gmsh_model import model_nodes
from cem_fenicsx.geometry.mesher import extract, grade_from, meshing
from cem_fenicsx.geometry.pads import Pad, Skin
from cem_fenicsx.geometry.surface import Surface

_LINE, _TRIANGLE = 1, 2
# Gmsh flattens the surface patch by patch. Large patches leave the fewest seams, and smaller ones distort less.
# New triangles may also fold at a sharp tip. So each attempt has its own most triangles a patch, and share of the size.
_ATTEMPTS = ((250_000, 1.0), (1500, 0.95), (700, 0.9), (300, 0.85))


def fill(surface: Surface, size: float, pads: Sequence[Pad] = (), edge_size: float | None = None) -> MeshArrays:
    """Mesh the inside with cells of `size`, which shrink to `edge_size` at the outlines of the pads."""
    for patch, share in _ATTEMPTS[:-1]:
        with suppress(SolverError):
            return _fill(surface, share * size, pads, edge_size, patch)
    patch, share = _ATTEMPTS[-1]
    return _fill(surface, share * size, pads, edge_size, patch)


def _fill(surface: Surface, size: float, pads: Sequence[Pad], edge_size: float | None, patch: int) -> MeshArrays:
    def grade(model: Any) -> None:
        if edge_size is not None and edge_size < size:
            rims = [model.geo.addPoint(*point) for pad in pads for point in pad.rim(edge_size / 2)]
            model.geo.synchronize()
            distance = model.mesh.field.add("Distance")
            model.mesh.field.setNumbers(distance, "PointsList", rims)
            # No nodes lie on an outline yet, so the cells that cross it are kept small by a band round it.
            grade_from(model, distance, 3, size, edge_size, start=edge_size / 2)

    with meshing(size, ReparamMaxTriangles=patch) as gmsh:
        model = gmsh.model
        _add(model, Skin(surface.points, surface.triangles, np.zeros(len(surface.triangles), dtype=np.int64)))
        model.mesh.addElementsByType(model.addDiscreteEntity(1), _LINE, [], surface.sharp_edges.ravel() + 1)
        model.mesh.classifySurfaces(np.pi, forReparametrization=True)
        model.mesh.createGeometry()
        grade(model)
        model.mesh.generate(2)
        tags, points = model_nodes(gmsh)
        used, triangles = np.unique(model.mesh.getElementsByType(_TRIANGLE)[1].astype(np.int64), return_inverse=True)
    bare = Skin(points[np.searchsorted(tags, used)], triangles.reshape(-1, 3), np.zeros(len(triangles) // 3, dtype=int))
    skin = bare.with_electrodes(pads)
    with meshing(size) as gmsh:
        model = gmsh.model
        faces = _add(model, skin)
        model.geo.addVolume([model.geo.addSurfaceLoop(faces)])
        model.geo.synchronize()
        grade(model)
        model.mesh.generate(3)
        return extract(gmsh, 3, [[(2, face)] for face in faces[1:]])


def _add(model: Any, skin: Skin) -> list[int]:
    """Add the triangles of each tag as a face of their own."""
    faces = [model.addDiscreteEntity(2) for _ in range(skin.tags.max() + 1)]
    model.mesh.addNodes(2, faces[0], np.arange(1, len(skin.points) + 1), skin.points.ravel())
    for tag, face in enumerate(faces):
        model.mesh.addElementsByType(face, _TRIANGLE, [], skin.triangles[skin.tags == tag].ravel() + 1)
    return faces
