"""Chooses a mesh reader by a file's content."""

from pathlib import Path

from mpi4py import MPI

from cem_fenicsx.geometry.arrays import distribute_body
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.io.meshes.gmsh_msh import read_msh
from cem_fenicsx.parallel import collective_errors


def read_mesh(
    path: str | Path, *, depth: float = 1.0, scale: float = 1.0, comm: MPI.Comm = MPI.COMM_WORLD
) -> Body:
    """Read a body from a Gmsh mesh with tagged electrodes."""
    arrays = None
    with collective_errors(comm):
        if comm.rank == 0:
            arrays = read_msh(Path(path)).arrays(scale, None)
    return distribute_body(arrays, comm, depth=depth)
