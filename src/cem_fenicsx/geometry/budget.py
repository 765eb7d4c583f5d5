"""Refuses a mesh that would not fit in memory, before any time goes into making it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from mpi4py import MPI

import psutil

from cem_fenicsx.errors import require
from cem_fenicsx.limits import MAX_MESH_CELLS
from cem_fenicsx.machine import room

CELLS_A_NODE = {2: 2, 3: 6}
# About what meshing and the least model take.
_BYTES_A_CELL = 2000

# The bytes of a model on a mesh, from its dimension and its numbers of nodes and cells.
type ModelBytes = Callable[[int, float, float], float]

_PLANNED: ContextVar[ModelBytes] = ContextVar("planned model", default=lambda *_: 0.0)


@contextmanager
def planning(model_bytes: ModelBytes) -> Iterator[None]:
    """Let the shapes that the block makes leave room for the model that will be built on them."""
    token = _PLANNED.set(model_bytes)
    try:
        yield
    finally:
        _PLANNED.reset(token)


@dataclass(frozen=True)
class Budget:
    """The bytes at the disposal of rank 0, which meshes, and of all ranks. It is the same on every rank."""

    root: float
    total: float

    @classmethod
    def of(cls, comm: MPI.Comm) -> "Budget":
        """The budget of these ranks. Collective."""
        return cls(*room(comm, psutil.virtual_memory().total))

    def check(self, dimension: int, nodes: float, option: str, *, forward: bool = True) -> None:
        """Refuse a mesh of about so many nodes, and name the `option` that sets its size."""
        cells, remedy = CELLS_A_NODE[dimension] * nodes, f"Give a larger {option}, in m."
        require(
            cells <= MAX_MESH_CELLS,
            f"The mesh would have about {cells:.2g} cells, and the limit is {MAX_MESH_CELLS:,}. {remedy}",
        )
        model = _PLANNED.get()(dimension, nodes, cells) if forward else 0.0
        for needed, free in ((model, self.total), (_BYTES_A_CELL * cells, self.root)):
            require(
                needed <= free,
                f"A mesh of about {cells:.2g} cells needs {needed / 2**30:.3g} GiB of memory, and this run can have "
                f"{free / 2**30:.3g} GiB. {remedy}",
            )
