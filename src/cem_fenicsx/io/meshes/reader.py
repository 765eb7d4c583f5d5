"""A body from a mesh file, whose content chooses the reader, or from a DOLFINx mesh."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags, meshtags

from cem_fenicsx.errors import InputError, require
from cem_fenicsx.geometry.arguments import length
from cem_fenicsx.geometry.arrays import distribute_body
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.io.data import matlab
from cem_fenicsx.io.meshes.eidors import read_eidors
from cem_fenicsx.io.meshes.files import head, naming
from cem_fenicsx.io.meshes.gmsh_msh import is_msh, read_msh
from cem_fenicsx.io.meshes.tagged import TaggedMesh
from cem_fenicsx.io.meshes.xdmf import is_xdmf, read_xdmf
from cem_fenicsx.parallel import collective_errors, on_root


def read_mesh(
    path: str | Path,
    *,
    depth: float = 1.0,
    scale: float = 1.0,
    electrode_tags: Sequence[int] | None = None,
    model: str | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Body:
    """Read a body from Gmsh's .msh (2.2 or 4.1), XDMF with facet tags, or an EIDORS model in a .mat file.

    Args:
        path: The file.
        depth: Thickness of a 2D body in m.
        scale: The file's unit of length in m.
        electrode_tags: The facet tag of each electrode in turn. By default the electrodes are the groups
            named like `electrode_3`, or else the tags 1, 2, 3, …
        model: The variable that holds the EIDORS model, if there are several.
        comm: The ranks that share the body.
    """
    path, depth, scale = Path(path), length("depth", depth), length("scale", scale)
    arrays = impedance = None
    with collective_errors(comm), naming(path):
        if comm.rank == 0:
            found = _read(path, model)
            arrays = found.arrays(scale, electrode_tags)
            _check_depth(arrays.dimension, depth)
            if found.impedance is not None:
                impedance = found.impedance * scale * (scale if arrays.dimension == 3 else depth)
    return replace(distribute_body(arrays, comm, depth=depth), contact_impedance=comm.bcast(impedance))


def _read(path: Path, model: str | None) -> TaggedMesh:
    start = head(path)
    if matlab.recognises(start):
        return read_eidors(path, model)
    require(model is None, "model applies to EIDORS files alone. Leave it out.")
    if is_msh(start):
        return read_msh(path)
    if is_xdmf(start):
        return read_xdmf(path)
    raise InputError("This is no Gmsh mesh, XDMF file or EIDORS .mat model. Save the mesh as one of those.")


def _check_depth(dimension: int, depth: float) -> None:
    require(dimension == 2 or depth == 1, "depth applies to a 2D body, and this is 3D. Leave it out.")


def tagged_body(
    mesh: Mesh,
    facet_tags: MeshTags,
    *,
    depth: float = 1.0,
    electrode_tags: Sequence[int] | None = None,
    conductivity_mesh: Mesh | None = None,
) -> Body:
    """A checked body on a DOLFINx mesh in m. The arguments are those of `read_mesh` and `Body`. Collective."""
    dimension = mesh.topology.dim
    require(
        mesh.topology.cell_name() in ("triangle", "tetrahedron")
        and mesh.ufl_domain().ufl_coordinate_element().degree == 1
        and mesh.geometry.dim == dimension,
        "The mesh must have straight-sided triangles in 2D, or tetrahedra. For a 2D mesh pass gdim=2.",
    )
    require(facet_tags.dim == dimension - 1, "The tags must mark facets, not cells, edges or points.")
    _check_depth(dimension, length("depth", depth))
    found = TaggedMesh.gathered(mesh, facet_tags)

    def checked_order() -> list[int]:
        found.arrays(1.0, electrode_tags)
        return found.electrodes(electrode_tags)

    order = np.array(on_root(mesh.comm, checked_order))
    kept, numbers = np.nonzero(facet_tags.values[:, None] == order)
    electrodes = meshtags(mesh, dimension - 1, facet_tags.indices[kept], (numbers + 1).astype(np.int32))
    return Body(mesh, electrodes, depth, conductivity_mesh)
