"""Estimates of the memory that a model needs, and of how much there is."""

import numpy as np

from cem_fenicsx.geometry.body import Body
from cem_fenicsx.runtime.machine import available_bytes, require_memory

# Beyond so many dofs multigrid is faster than a factorisation, by dimension.
_MOST_DIRECT = {2: 20_000_000, 3: 250_000}
# Bytes a dof for the mesh, the matrix, multigrid and the local tensors, by dimension, with a margin.
_BYTES_A_DOF = {2: 900, 3: 2200}
# About so many plane problems make a tall body.
_WAVES = 6


def potential_dofs(body: Body, degree: int) -> float:
    """About how many dofs the potential has."""
    topology = body.mesh.topology
    vertices, cells = (topology.index_map(dim).size_global for dim in (0, topology.dim))
    return _dofs(topology.dim, vertices, cells, degree)


def _dofs(dimension: int, vertices: float, cells: float, degree: int) -> float:
    return float(vertices if degree == 1 else (2 if dimension == 2 else 2.6) * vertices + cells)


def least_bytes(dimension: int, vertices: float, cells: float, *, degree: int, electrodes: int) -> float:
    """What a model without a factorisation needs on a mesh of this size, which need not exist yet."""
    return _dofs(dimension, vertices, cells, degree) * _bytes_a_dof(dimension, electrodes)


def _bytes_a_dof(dimension: int, electrodes: int) -> int:
    return _BYTES_A_DOF[dimension] + 5 * 8 * electrodes


def forward_bytes(body: Body, degree: int, *, direct: bool) -> float:
    """The matrix, its Cholesky factor or multigrid, and the copies of the L potentials."""
    dimension, dofs = body.mesh.topology.dim, potential_dofs(body, degree)
    factor = 30 * dofs * np.log2(dofs + 1) if dimension == 2 else 150 * dofs ** (4 / 3)
    return dofs * _bytes_a_dof(dimension, body.electrode_count) * (_WAVES if body.tall else 1) + direct * factor


def choose_direct(body: Body, degree: int) -> bool:
    """Whether to factorise rather than use multigrid. Refuses a model that fits in neither way. Collective."""
    free = available_bytes(body.comm)
    require_memory(forward_bytes(body, degree, direct=False), free, "Use a larger [mesh] size, or degree = 1")
    small = potential_dofs(body, degree) <= _MOST_DIRECT[body.mesh.topology.dim]
    return small and forward_bytes(body, degree, direct=True) < 0.8 * free
