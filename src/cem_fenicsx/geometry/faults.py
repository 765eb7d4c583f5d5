"""Names what is wrong with a mesh that the user brings."""

import numpy as np

from cem_fenicsx.errors import InputError, require
from cem_fenicsx.geometry.arguments import refuse_overlaps
from cem_fenicsx.geometry.arrays import MeshArrays
from cem_fenicsx.geometry.facets import cell_facets, measures, pieces, row_numbers
from cem_fenicsx.limits import MAX_MESH_CELLS
from cem_fenicsx.parallel import Array

# A cell's measure over that of a cube with its extent, below which it counts as flat.
_FLAT = 1e-10


def check_mesh(mesh: MeshArrays) -> None:
    """Refuse degenerate cells, separate pieces, and electrodes that overlap or lie inside."""
    require(
        len(mesh.cells) <= MAX_MESH_CELLS,
        f"The mesh has {len(mesh.cells):,} cells, and the limit is {MAX_MESH_CELLS:,}. Use a coarser one.",
    )
    require(np.isfinite(mesh.points).all(), "Some coordinates are not finite. Save the mesh again.")
    corners = mesh.points[mesh.cells]
    flat = np.flatnonzero(measures(corners) <= _FLAT * np.ptp(corners, axis=1).max(axis=1) ** mesh.dimension)
    if len(flat):
        raise InputError(f"{len(flat)} cell(s) are degenerate, the first at {_place(corners[flat[0]])}. Mesh it again.")
    _check_connected(corners, pieces(mesh.cells))
    if (nodes := mesh.electrode_facets).shape[1] == 1:
        require(len(nodes) == mesh.electrode_tags.max(), "A point electrode has several nodes. Give each of them one.")
        require(nodes.min() >= 0, f"Electrode {nodes.argmin() + 1} is a node that no cell uses. Choose another.")
        refuse_overlaps(nodes == nodes.T)
        return
    sides = cell_facets(mesh.cells)
    numbers = row_numbers(np.concatenate([sides, mesh.electrode_facets]))
    neighbours = np.bincount(numbers[: len(sides)], minlength=numbers.max() + 1)
    _check_electrodes(mesh.electrode_tags, numbers[len(sides) :], neighbours)


def _place(corners: Array) -> str:
    return f"({', '.join(f'{x:.4g}' for x in corners.mean(axis=0))}) m"


def _check_connected(corners: Array, labels: np.ndarray) -> None:
    if (count := labels.max() + 1) > 1:
        smallest = np.argmax(labels == np.bincount(labels).argmin())
        raise InputError(
            f"The mesh is disconnected: it has {count} pieces, the smallest at {_place(corners[smallest])}. "
            "Remove stray pieces, and make parts that touch share their nodes (in Gmsh: Coherence)."
        )


def _check_electrodes(tags: np.ndarray, facets: np.ndarray, neighbours: np.ndarray) -> None:
    astray = tags[neighbours[facets] != 1]
    if len(astray):
        raise InputError(
            f"Electrode {astray[0]} has facets that are not on the boundary. "
            "For an electrode inside the body, cut a hole and tag its rim."
        )
    facets, tags = np.unique(np.column_stack([facets, tags]), axis=0).T
    shared = np.flatnonzero(np.diff(facets) == 0)
    if len(shared):
        raise InputError(
            f"Electrodes {tags[shared[0]]} and {tags[shared[0] + 1]} overlap. Give each facet to one of them."
        )
