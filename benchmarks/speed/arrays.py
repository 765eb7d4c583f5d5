"""The array methods against a forward solve, and training pairs against pyEIT's."""

import numpy as np
from pyeit.eit.fem import EITForward
from scipy.spatial import KDTree

import cem_fenicsx as cem
from speed.peers import for_pyeit
from speed.timing import timed


def _least(works, tries=5):
    """The least CPU seconds of each work, in tries in which they take turns."""
    return np.min([[timed(work)[0]["cpu"] for work in works] for _ in range(tries)], axis=0)


def _products(name, model, count):
    random = np.random.default_rng(0)
    batch, weights = random.uniform(1, 2, (count, len(model.points))), random.normal(size=model.protocol.shape)
    loop, whole, adjoint, forward = _least(
        [
            lambda: [model.solve(values) for values in batch],
            lambda: model.solve(batch),
            lambda: [model.vjp(batch[-1], weights) for _ in batch],
            lambda: [model.jvp(batch[-1], values) for values in batch],
        ]
    )
    work = f"{name}, {model.potential_space.dofmap.index_map.size_global:,} dofs"
    figure = f"Jᵀw {adjoint / loop:.2f} and Jv {forward / loop:.2f} times a solve of {1e3 * loop / count:.1f} ms"
    yield f"Products after a solve, {work}", figure, "Jᵀw at most 0.5"
    yield f"A batch of {count}, {work}", f"{whole / loop:.2f} times a loop", "at most 1"


def products(_):
    shape, protocol = {"electrode_width": 0.02}, cem.named_protocol("adjacent", 16)
    small = cem.disc(0.1, **shape, mesh_size=0.01, edge_size=0.01, conductivity_size=0)
    yield from _products("2D, P1", cem.ForwardModel(small, protocol, degree=1), 50)
    yield from _products("2D, P2", cem.ForwardModel(cem.disc(0.1, **shape), protocol), 8)
    solid = cem.cylinder(0.1, 0.1, **shape, electrodes=16, electrode_height=0.03, mesh_size=0.02)
    yield from _products("3D, P2", cem.ForwardModel(solid, protocol), 2)


def training_pairs(_):
    """A pair is 64 × 64 pixels and their data. pyEIT's pixels come from a table of cells, which is made beforehand."""
    protocol, count = cem.named_protocol("adjacent", 16, convention="pyeit"), 20
    body = cem.disc(1.0, electrodes=16, electrode_width=0.05, mesh_size=0.055, edge_size=0.055, conductivity_size=0)
    model, (mesh, patterns) = cem.ForwardModel(body, protocol, degree=1), for_pyeit(body, protocol)
    grid, theirs, random = cem.Grid(model, 64), EITForward(mesh, patterns), np.random.default_rng(0)
    middles = mesh.node[mesh.element].mean(axis=1)
    cells = KDTree(middles[:, :2]).query(grid.points)[1]
    nodal, cellwise = (random.uniform(1, 2, (count, len(places))) for places in (model.points, middles))
    fast, slow = _least(
        [
            lambda: (grid.to_pixels(nodal), model.solve(nodal)),
            lambda: [(values[cells], theirs.solve_eit(values)) for values in cellwise],
        ],
        3,
    )
    figure = f"{count / fast:.0f} a second, and pyEIT {count / slow:.0f}"
    yield f"Training pairs, {len(middles)} triangles, P1, 208 data", figure, ""
