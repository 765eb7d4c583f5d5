"""The iteration of PDPS as compiled loops, for the usual problem: least squares, total variation, ℓ¹ and bounds.

In NumPy an iteration makes about thirty passes over memory. Here it makes one over the Jacobian and one over the cells.
The Jacobian is stored in single precision, which halves that traffic. It only gives the curvature: the slope and all
arithmetic keep double precision, so the stationary points of the nonlinear problem do not move.
"""

from collections.abc import Sequence
from typing import Self

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.kernels import bind, load
from cem_fenicsx.optim.functionals import AbsoluteDistance, Coefficient, Functional, GroupNorm, PartsFunctional, Tilted
from cem_fenicsx.optim.jacobians import DenseJacobian
from cem_fenicsx.optim.maps import MatrixMap, PartsMap
from cem_fenicsx.optim.problem import Penalty
from cem_fenicsx.optim.subproblem import DualBlock, SpectralDataBlock, Subproblem

# So many unknowns' columns, and so many cells' gradients, are stored together and taken at once.
_TILE, _BATCH = 32, 128

type Cells = tuple[np.ndarray, Array, Array]


class FusedIteration:
    """Iterates in place on `x` and on the duals of the blocks. Collective.

    Attributes:
        x: This rank's entries of the iterate.
        proposal: Those of the last iterate before over-relaxation, which lies within the bounds.
    """

    @classmethod
    def of(cls, subproblem: Subproblem, blocks: Sequence[DualBlock], relaxation: float) -> Self | None:
        """The compiled iteration, or None if the problem has terms that it does not know."""
        problem, data = subproblem.problem, blocks[0]
        if not (isinstance(data, SpectralDataBlock) and isinstance(data.jacobian, DenseJacobian) and len(blocks) == 2):
            return None
        pointwise, cells = _as_tilted_distance(problem.pointwise, len(subproblem.point)), _cells(problem.penalties[0])
        known = subproblem.comm.allreduce(pointwise is not None and cells is not None, op=MPI.LAND)
        if not known or pointwise is None or cells is None:
            return None
        return cls(subproblem, data, blocks[1].dual, pointwise, cells, relaxation)

    def __init__(
        self,
        subproblem: Subproblem,
        data: SpectralDataBlock,
        dual: Array,
        pointwise: Array,
        cells: Cells,
        relaxation: float,
    ) -> None:
        assert isinstance(data.jacobian, DenseJacobian)
        (tilt, weight, centre), (nodes, gradients, radii), bounds = pointwise, cells, subproblem.problem.bounds
        point, self._comm, self._proximal = subproblem.point, subproblem.comm, subproblem.proximal
        terms = np.broadcast_arrays(point, data.slope + tilt, 0.0, weight, centre, bounds.lower, bounds.upper)
        self._terms = _tiled(np.column_stack(terms), _TILE)
        matrix = _tiled(data.jacobian.columns, _TILE, np.float32)
        tiles, rows, _ = matrix.shape
        x, proposal = np.pad(point, (0, tiles * _TILE - len(point))), np.zeros(tiles * _TILE)
        self.x, self.proposal = x[: len(point)], proposal[: len(point)]
        nodes, ghosts = _local_numbers(self._comm, nodes, len(point), len(x))
        ahead, force = np.zeros((2, len(x) + len(ghosts)))
        self._ahead, self._force = (
            PETSc.Vec().createGhostWithArray(ghosts, array, (len(x), None), comm=self._comm) for array in (ahead, force)
        )
        force[: len(point)] = subproblem.problem.penalties[0].operator.adjoint(dual, point)
        self._ghost_force = force[len(x) :]
        self._cell_steps, self._row_steps, self._image = np.zeros(len(nodes)), np.zeros(rows), np.zeros(rows)
        library = load("splitting", self._comm, TILE=_TILE, BATCH=_BATCH)
        self._move_unknowns = bind(
            library, "move_unknowns", tiles, rows, relaxation, float(self._proximal),
            matrix, self._terms, data.dual, x, proposal, ahead, force, self._image,
        )  # fmt: skip
        self._move_duals = bind(
            library, "move_duals", nodes.shape[1] - 1, len(nodes), rows, relaxation,
            nodes, _tiled(gradients, _BATCH), self._cell_steps, radii, ahead, dual, force,
            self._row_steps, self._image, data.dual,
        )  # fmt: skip

    def set_steps(self, primal: Array, duals: list[Coefficient]) -> None:
        """Take the step lengths of the unknowns, and those of the two blocks."""
        self._terms[:, 2] = _tiled((primal / (1.0 + self._proximal * primal))[:, None], _TILE)[:, 0]
        self._row_steps[:], self._cell_steps[:] = duals[0], np.resize(duals[1], len(self._cell_steps))

    def advance(self, iterations: int) -> None:
        """Iterate so many times."""
        shared = self._comm.size > 1
        for _ in range(iterations):
            self._move_unknowns()
            if shared:
                self._comm.Allreduce(MPI.IN_PLACE, self._image)
                self._ahead.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
            self._move_duals()
            if shared:
                self._force.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
                self._ghost_force[:] = 0.0


def _as_tilted_distance(term: Functional | None, size: int) -> Array | None:
    """The (3, size) rows a, w and c with term(x) = a·x + Σ w |x − c|, or None if it has another form."""
    rows, inner, part = np.zeros((3, size)), term, slice(None)
    if type(inner) is PartsFunctional and len(inner.terms) == 1:
        part, inner = inner.terms[0]
    if type(inner) is Tilted:
        rows[0, part], inner = inner.slope, inner.inner
    if type(inner) is AbsoluteDistance:
        rows[1, part], rows[2, part], inner = inner.weight, inner.centre, None
    return rows if inner is None else None


def _cells(penalty: Penalty) -> Cells | None:
    """Total variation on this rank's simplices of dimension d, or None if the penalty has another form.

    Returns each cell's d + 1 global unknowns, the d (d + 1) factors that give its gradient from them, and its weight.
    """
    norm, operator = penalty.functional, penalty.operator
    operator = operator.inner if type(operator) is PartsMap and operator.leading else operator
    if type(norm) is not GroupNorm or type(operator) is not MatrixMap or "aij" not in operator.matrix.getType():
        return None
    (starts, columns, values), d = operator.matrix.getValuesCSR(), norm.components
    if d not in (2, 3) or (np.diff(starts) != d + 1).any():
        return None
    nodes = columns.reshape(d, -1, d + 1)
    gradients = np.hstack(list(values.reshape(nodes.shape)))
    return (nodes[0], gradients, np.full(len(gradients), norm.weight, float)) if (nodes == nodes[0]).all() else None


def _tiled(rows: Array, width: int, dtype: type = np.float64) -> np.ndarray:
    """An (n, k) array as (n / width, k, width), filled up with zeros."""
    whole, rest = divmod(len(rows), width)
    tiles: np.ndarray = np.zeros((whole + (rest > 0), rows.shape[1], width), dtype)
    tiles[:whole] = rows[: whole * width].reshape(whole, width, rows.shape[1]).mT
    tiles[whole:, :, :rest] = rows[whole * width :].T
    return tiles


def _local_numbers(comm: MPI.Comm, nodes: np.ndarray, size: int, padded: int) -> tuple[np.ndarray, np.ndarray]:
    """Number global `nodes` by this rank's `padded` entries, and then by the ghosts, whose padded numbers follow."""
    starts, padded_starts = np.cumsum([(0, 0), *comm.allgather((size, padded))], axis=0).T
    local = nodes - starts[comm.rank]
    remote = (local < 0) | (local >= size)
    ghosts, places = np.unique(nodes[remote], return_inverse=True)
    local[remote] = padded + places
    owners = np.searchsorted(starts, ghosts, side="right") - 1
    return local.astype(np.int32), (ghosts + (padded_starts - starts)[owners]).astype(PETSc.IntType)
