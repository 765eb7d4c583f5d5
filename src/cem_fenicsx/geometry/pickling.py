"""Bodies and piecewise linear functions as plain arrays, for `pickle` on one rank.

Stored pickles name this module and `PackedBody`, so neither may be renamed.
"""

from dataclasses import dataclass, fields, replace
from pickle import PicklingError
from typing import Any, Self

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from cem_fenicsx.errors import InputError
from cem_fenicsx.geometry.arrays import distribute_body, gather_mesh
from cem_fenicsx.geometry.body import Body


class UnpicklableError(InputError, PicklingError):
    """A copy in another process would not be the same."""


def require_one_rank(comm: MPI.Comm, what: str) -> None:
    """Refuse to pickle a part of something."""
    if comm.size > 1:
        raise UnpicklableError(f"{what} cannot be pickled on {comm.size} ranks. Make it with comm=MPI.COMM_SELF.")


@dataclass(frozen=True, eq=False)
class PackedBody:
    """A body's meshes as arrays, and its other attributes."""

    mesh: Any
    conductivity_mesh: Any
    others: dict[str, Any]

    @classmethod
    def of(cls, body: Body) -> Self:
        """Pack a body on one rank."""
        meshes = ("mesh", "electrodes", "conductivity_mesh")
        others = {entry.name: getattr(body, entry.name) for entry in fields(body) if entry.name not in meshes}
        coarse = body.conductivity_mesh and gather_mesh(body.conductivity_mesh)
        return cls(gather_mesh(body.mesh, body.electrodes), coarse, others)

    def unpacked(self) -> Body:
        """The body, on this process alone."""
        return replace(distribute_body(self.mesh, MPI.COMM_SELF, conductivity=self.conductivity_mesh), **self.others)


def same_nodes(space: fem.FunctionSpace, body: Body) -> bool:
    """Whether the body's conductivity has the nodes of the space, in their order."""
    other = fem.functionspace(body.conductivity_mesh or body.mesh, ("Lagrange", 1))
    first, second = space.tabulate_dof_coordinates(), other.tabulate_dof_coordinates()
    return first.shape == second.shape and np.allclose(first, second, rtol=0.0, atol=1e-12 * np.abs(first).max())
