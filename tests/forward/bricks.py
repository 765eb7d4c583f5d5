"""Small structured bodies, which are the same on any number of ranks and need no mesher."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import cem_fenicsx as cem

SIDES = np.array([0.3, 0.2, 0.1])
# An electrode is (axis, 0 or 1 for the face across it, and its span along the other axis of the plane).
ENDS = [(0, 0, 0, 1), (0, 1, 0, 1)]
# The first two meet at a corner, where one cell touches both.
FIVE = [(0, 1, 0, 0.5), (1, 0, 0.75, 1), (1, 0, 0, 0.25), (0, 0, 0.5, 1), (1, 1, 0.25, 0.75)]
IMPEDANCES = np.array([1e-3, 5e-3, 2e-2, 3e-4, 8e-3])


def grid(cells, comm):
    corners = [np.zeros(len(cells)), SIDES[: len(cells)]]
    return (mesh.create_rectangle if len(cells) == 2 else mesh.create_box)(comm, corners, cells)


def brick(cells, electrodes=FIVE, conductivity_cells=None, comm=MPI.COMM_WORLD):
    """A brick with full-height electrodes, as a 2D or 3D mesh with `cells` along the axes."""
    domain = grid(cells, comm)
    dimension = len(cells)
    domain.topology.create_connectivity(dimension - 1, dimension)
    facets = mesh.exterior_facet_indices(domain.topology)
    middles = mesh.compute_midpoints(domain, dimension - 1, facets) / SIDES
    tags = np.zeros(len(facets), dtype=np.int32)
    for number, (axis, face, start, end) in enumerate(electrodes, 1):
        along = middles[:, 1 - axis]
        tags[np.isclose(middles[:, axis], face) & (start < along) & (along < end)] = number
    return cem.Body(
        domain,
        mesh.meshtags(domain, dimension - 1, facets[tags > 0], tags[tags > 0]),
        depth=SIDES[2] if dimension == 2 else 1.0,
        conductivity_mesh=conductivity_cells and grid(conductivity_cells, comm),
    )


def protocol(drive, count=5):
    """Adjacent pairs, with every electrode measured."""
    return cem.Protocol(drive, np.eye(count) - np.roll(np.eye(count), 1, axis=1))


def field(model, formula):
    function = fem.Function(model.conductivity_space, dtype=formula(np.zeros((3, 1))).dtype)
    function.interpolate(formula)
    return function


def bumpy(x):
    return 1.5 + np.sin(15 * x[0] + 4 * x[2]) * np.cos(11 * x[1])


def wavy(x):
    return np.cos(20 * x[0] - 13 * x[1] + 9 * x[2])


def owned(model, formula):
    return field(model, formula).x.array[: model.conductivity_space.dofmap.index_map.size_local].copy()


def relative_error(values, expected):
    return np.linalg.norm(values - expected) / np.linalg.norm(expected)


def motion_derivative(model, solution):
    """The (K, P, M) derivatives of a moving model's data by the amounts of its motions."""
    return np.array([model.protocol.measure(change) for change in model.transfer_by_motion(solution)])
