"""A body from a mesh file, whose content chooses the reader, or from a DOLFINx mesh."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Unpack, cast

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags, meshtags

from cem_fenicsx.errors import InputError, require
from cem_fenicsx.geometry.arguments import NO_DEPTH, checked_depth, is_tall, length, refuse_depth
from cem_fenicsx.geometry.arrays import distribute_body
from cem_fenicsx.geometry.body import Body
from cem_fenicsx.geometry.imported import ElectrodeLayout, ImportedOutline, ImportedSolid, imported_shape
from cem_fenicsx.io.data.formats import is_mat
from cem_fenicsx.io.meshes.formats import ENDINGS, is_msh, is_xdmf, read_eidors, read_msh, read_surface, read_xdmf
from cem_fenicsx.io.meshes.tagged import TaggedMesh, head
from cem_fenicsx.io.text import naming_file
from cem_fenicsx.runtime.parallel import collective_errors, on_root

_log = logging.getLogger(__name__)


def read_mesh(
    path: str | Path,
    *,
    depth: float = NO_DEPTH,
    scale: float = 1.0,
    electrode_tags: Sequence[int] | None = None,
    model: str | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
    **placing: Unpack[ElectrodeLayout],
) -> Body:
    """Read a body and its electrodes from a mesh file, or place electrodes on the shape that a file holds.

    Gmsh's .msh (2.2 or 4.1), XDMF with facet tags and EIDORS models in .mat files bring their own electrodes.
    STL, PLY, OBJ and VTK files hold only a shape. The call is collective.

    Args:
        path: The file to read.
        depth: The thickness of a 2D body in m, as in `disc`.
        scale: The file's unit of length in m. All other arguments are in m.
        electrode_tags: The facet tags of the electrodes in turn. By default the electrodes are the
            groups named like `electrode_3`, or else the tags 1, 2, 3, …
        model: The name of the variable that holds the EIDORS model, if there are several.
        comm: The ranks that share the body.
        placing: With `electrode_width`, and either `electrodes` or `electrode_centres`, only the file's shape is
            kept, and it is meshed anew. All keyword arguments of `polygon` but `holes` then apply. On a 3D shape
            the rings follow its sections at `ring_heights`, centres have three coordinates, and an electrode is
            round unless `electrode_height` is given. `height="tall"` also applies to a 2D mesh with its own electrodes.

    Example:
        A file with its own electrodes needs no more than `cem.read_mesh("tank.msh", scale=0.001)`. This one has none.

        >>> import tempfile, pyvista
        >>> with tempfile.NamedTemporaryFile(suffix=".stl") as file:
        ...     pyvista.Disc(inner=30, outer=100, c_res=40).save(file.name)
        ...     pipe = cem.read_mesh(file.name, scale=0.001, electrodes=8, electrode_width=0.02)
        >>> pipe.electrode_count
        8
    """
    path, depth, scale = Path(path), checked_depth(depth), length("scale", scale)
    if unknown := placing.keys() - ElectrodeLayout.__annotations__.keys():
        raise TypeError(f"read_mesh() got an unexpected keyword argument {unknown.pop()!r}")
    placing = cast(ElectrodeLayout, {name: value for name, value in placing.items() if value is not None})
    tall = placing.keys() == {"height"} and is_tall(placing["height"], depth)
    if placing and not tall:
        with naming_file(path):
            _check_placing(placing, electrode_tags)
            return on_root(comm, lambda: _shape(_read(path, model), scale)).body(depth, comm, **placing)
    arrays = impedance = None
    with collective_errors(comm), naming_file(path):
        if comm.rank == 0:
            found = _read(path, model)
            arrays = found.arrays(scale, electrode_tags)
            _check_depth(arrays.dimension, depth)
            if found.impedance is not None:
                impedance = found.impedance * scale * (scale if arrays.dimension == 3 else depth)
    return replace(distribute_body(arrays, comm, depth=depth), contact_impedance=comm.bcast(impedance), tall=tall)


def _check_placing(placing: ElectrodeLayout, electrode_tags: Sequence[int] | None) -> None:
    require(
        "electrode_width" in placing and placing.keys() & {"electrodes", "electrode_centres"},
        f"{next(iter(placing))} serves to place electrodes on the file's shape. "
        "For that, give electrode_width, and their count or electrode_centres.",
    )
    require(
        electrode_tags is None, "electrode_tags takes the file's electrodes, and electrode_width new ones. Keep one."
    )


def _shape(found: TaggedMesh, scale: float) -> ImportedOutline | ImportedSolid:
    if found.groups:
        _log.warning("The mesh's own electrodes are ignored, since a width is given. Check where the new ones lie.")
    return imported_shape(scale * found.points, found.cells)


def _read(path: Path, model: str | None) -> TaggedMesh:
    start = head(path)
    if is_mat(start):
        return read_eidors(path, model)
    require(model is None, "model applies to EIDORS files alone. Leave it out.")
    if is_msh(start):
        return read_msh(path)
    if is_xdmf(start):
        return read_xdmf(path)
    if path.suffix.lower() in ENDINGS:
        return read_surface(path)
    raise InputError(
        f"This is no Gmsh mesh, XDMF file or EIDORS .mat model, and its name ends in none of {', '.join(ENDINGS)}. "
        "Save the mesh as one of those."
    )


def _check_depth(dimension: int, depth: float) -> None:
    if dimension == 3:
        refuse_depth(depth, "depth applies to a 2D body, and this is 3D. Leave it out.")


def tagged_body(
    mesh: Mesh,
    facet_tags: MeshTags,
    *,
    depth: float = NO_DEPTH,
    electrode_tags: Sequence[int] | None = None,
    conductivity_mesh: Mesh | None = None,
) -> Body:
    """Make a checked body from a DOLFINx mesh in m, and from tags that mark its electrodes' facets.

    The other arguments are those of `read_mesh` and `Body`. The call is collective.

    Example:
        >>> from mpi4py import MPI
        >>> from dolfinx import mesh
        >>> square = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
        >>> ends = mesh.locate_entities_boundary(square, 1, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
        >>> square.topology.create_connectivity(1, 2)
        >>> numbers = np.where(mesh.compute_midpoints(square, 1, ends)[:, 0] < 0.5, 1, 2).astype(np.int32)
        >>> cem.tagged_body(square, mesh.meshtags(square, 1, ends, numbers)).electrode_count
        2
    """
    dimension = mesh.topology.dim
    require(
        mesh.topology.cell_name() in ("triangle", "tetrahedron")
        and mesh.ufl_domain().ufl_coordinate_element().degree == 1
        and mesh.geometry.dim == dimension,
        "The mesh must have straight-sided triangles in 2D, or tetrahedra. For a 2D mesh pass gdim=2.",
    )
    require(facet_tags.dim in (0, dimension - 1), "The tags must mark facets, or the vertices of point electrodes.")
    _check_depth(dimension, checked_depth(depth))
    found = TaggedMesh.gathered(mesh, facet_tags)

    def checked_order() -> list[int]:
        found.arrays(1.0, electrode_tags)
        return found.electrodes(electrode_tags)

    order = np.array(on_root(mesh.comm, checked_order))
    kept, numbers = np.nonzero(facet_tags.values[:, None] == order)
    electrodes = meshtags(mesh, facet_tags.dim, facet_tags.indices[kept], (numbers + 1).astype(np.int32))
    return Body(mesh, electrodes, depth, conductivity_mesh)
