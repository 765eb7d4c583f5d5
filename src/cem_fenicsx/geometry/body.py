"""A body: a mesh and the electrodes on its boundary."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags


@dataclass(frozen=True, eq=False)
class Body:
    """A mesh of straight-sided triangles or tetrahedra, in m, with electrodes on its boundary.

    Attributes:
        mesh: Carries the electric potential.
        electrodes: Boundary facets, tagged 1 … L.
        depth: Thickness of a 2D body in m; 1 in 3D.
        conductivity_mesh: A coarser mesh for the conductivity, which may be 2D under a 3D body.
            Without one the conductivity lives on `mesh`.
        contact_impedance: (L,) in Ω·m², if the body's file gives them.
    """

    mesh: Mesh
    electrodes: MeshTags
    depth: float = 1.0
    conductivity_mesh: Mesh | None = None
    contact_impedance: np.ndarray | None = None

    @property
    def comm(self) -> MPI.Intracomm:
        """The communicator over which the body is distributed."""
        return self.mesh.comm

    @cached_property
    def electrode_count(self) -> int:
        """The number L of electrodes."""
        return int(self.comm.allreduce(int(self.electrodes.values.max(initial=0)), op=MPI.MAX))
