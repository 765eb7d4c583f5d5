"""A body: a mesh and its electrodes."""

from dataclasses import dataclass, field
from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from cem_fenicsx.errors import require
from cem_fenicsx.geometry.arguments import NO_DEPTH, along_z, anisotropy_matrix, is_stated


@dataclass(frozen=True, eq=False)
class Body:
    """A mesh of straight-sided triangles or tetrahedra, in m, with electrodes.

    Make one with a shape such as `disc`, with `read_mesh`, or with `tagged_body`, all of which check it.

    Attributes:
        mesh: The mesh of the electric potential.
        electrodes: The tags that mark the boundary facets of each electrode with its number, 1 … L. Tags of vertices
            are point electrodes, which may lie inside.
        depth: The thickness of a 2D body in m. It is 1 by default, and always in a 3D or tall body.
        conductivity_mesh: The coarser mesh of the conductivity, which may be 2D under a 3D body.
            Without one the conductivity lives on `mesh`.
        contact_impedance: The (L,) contact impedances in Ω·m², if the body's file gives them.
        anisotropy: A symmetric, positive definite (d, d) matrix A, or its diagonal. The conductivity tensor is σA.
            That of a tall body has three dimensions, or else A_zz = 1.
        tall: Whether a 2D mesh is the section of a body that goes on without end along z, with the electrodes at z = 0.
        electrode_heights: The (L,) heights in m of a tall body's electrodes. By default they are square.

    Example:
        >>> body = cem.disc(0.1, electrodes=8, electrode_width=0.02)
        >>> body.mesh.topology.dim, body.electrode_count
        (2, 8)
    """

    mesh: Mesh
    electrodes: MeshTags
    depth: float = NO_DEPTH
    conductivity_mesh: Mesh | None = None
    contact_impedance: np.ndarray | None = None
    anisotropy: np.ndarray | None = None
    tall: bool = field(default=False, kw_only=True)
    electrode_heights: np.ndarray | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        dimension = self.mesh.topology.dim
        require(not self.tall or dimension == 2, "A tall body has a 2D mesh, and this one is 3D.")
        if self.tall or dimension == 3:
            require(self.depth == 1, "A tall or 3D body has no depth. Leave it out.")
            object.__setattr__(self, "depth", NO_DEPTH)
        require(self.tall or self.electrode_heights is None, "electrode_heights apply to a tall body alone.")
        if self.anisotropy is not None:
            matrix = along_z(self.anisotropy) if self.tall else anisotropy_matrix(self.anisotropy, dimension)
            object.__setattr__(self, "anisotropy", matrix)

    @property
    def has_depth(self) -> bool:
        """Whether a depth was stated. The image of a flat body without one is a sheet conductance in S."""
        return is_stated(self.depth)

    @property
    def has_points(self) -> bool:
        """Whether the electrodes are points."""
        return self.electrodes.dim == 0

    @property
    def has_contacts(self) -> bool:
        """Whether the contacts are modelled, which the values at driven electrodes need."""
        return not (self.tall or self.has_points)

    def __repr__(self) -> str:
        # Nothing here communicates, since one rank alone may print.
        d, cells = self.mesh.topology.dim, self.mesh.topology.index_map(self.mesh.topology.dim).size_global
        nodes = (self.conductivity_mesh or self.mesh).topology.index_map(0).size_global
        words = [f"{cells} {'triangles' if d == 2 else 'tetrahedra'}", f"{nodes} nodes of the conductivity"]
        if self.comm.size == 1:
            words.insert(0, " × ".join(f"{side:.3g}" for side in np.ptp(self.mesh.geometry.x, axis=0)[:d]) + " m")
        if d == 2:
            words.append("tall" if self.tall else f"depth {self.depth:g} m" if self.has_depth else "no depth")
        if self.anisotropy is not None:
            words.append("anisotropic")
        counted = self.comm.size == 1 or "electrode_count" in vars(self)
        return f"<Body in {d}D{f' with {self.electrode_count} electrodes' if counted else ''}: {', '.join(words)}>"

    @property
    def comm(self) -> MPI.Intracomm:
        """The communicator over which the body is distributed."""
        return self.mesh.comm

    @cached_property
    def electrode_count(self) -> int:
        """The number L of electrodes."""
        return int(self.comm.allreduce(int(self.electrodes.values.max(initial=0)), op=MPI.MAX))
