"""Gmsh's .msh format, versions 2.2 and 4.1, as text or binary."""

import re
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from cem_fenicsx.errors import InputError
from cem_fenicsx.geometry.gmsh_model import gmsh_model, model_nodes
from cem_fenicsx.io.meshes.files import without_mark
from cem_fenicsx.io.meshes.tagged import TaggedMesh

_HEADER = re.compile(rb"\s*\$MeshFormat\s+(\S+)\s+([01])\s")
_SIMPLICES = ("Line", "Triangle", "Tetrahedron")


def is_msh(head: bytes) -> bool:
    """Whether a file that starts so is a Gmsh mesh."""
    return _HEADER.match(head) is not None


def read_msh(path: Path) -> TaggedMesh:
    """Read the cells of highest dimension, and the physical groups of their facets."""
    content = without_mark(path.read_bytes()).lstrip()
    header = _HEADER.match(content)
    if header is None or header[1] not in (b"2", b"2.0", b"2.1", b"2.2", b"4.1"):
        raise InputError("This version of the Gmsh format is not read. Save the mesh as version 4.1 or 2.2.")
    if header[2] == b"0":
        content = b"\n".join(filter(None, (line.strip() for line in content.splitlines()))) + b"\n"
    end = content.find(b"$EndElements")
    if end < 0 or b"$EndNodes" not in content:
        raise InputError("The file is cut short, or holds no cells. Mesh the model in Gmsh and save it again.")
    # Gmsh picks its reader by a file's ending, and runs scripts that lie beside it: give it a lone copy.
    with TemporaryDirectory() as folder, gmsh_model({"Mesh.IgnoreUnknownSections": 1}) as gmsh:
        copy = Path(folder) / "mesh.msh"
        copy.write_bytes(content[:end] + b"$EndElements\n")
        try:
            gmsh.merge(str(copy))
        except Exception as error:  # Gmsh raises nothing more specific.
            cause = str(error).replace(str(copy), path.name)
            raise InputError(f"The mesh is damaged ({cause}). Save it again from Gmsh.") from error
        return _tagged_mesh(gmsh)


def _tagged_mesh(gmsh: Any) -> TaggedMesh:
    model = gmsh.model
    dimension = next((dim for dim in (3, 2) if len(model.mesh.getElementTypes(dim))), None)
    if dimension is None:
        raise InputError(
            "The mesh has no triangles or tetrahedra. Gmsh saves only physical groups: "
            "put the body's surface (2D) or volume (3D) in one too."
        )
    tags, points = model_nodes(gmsh)

    def simplices(dim: int, entities: list[int]) -> np.ndarray:
        parts = [np.empty((0, dim + 1), dtype=np.int64)]
        for entity in entities:
            for kind, _, nodes in zip(*model.mesh.getElements(dim, entity), strict=True):
                name, _, _, count, *_ = model.mesh.getElementProperties(kind)
                if not name.startswith(_SIMPLICES):
                    raise InputError(
                        f'The mesh has cells of type "{name}", but only triangles and tetrahedra are supported. '
                        "Mesh it again without recombination."
                    )
                # The corners come first, so this straightens a cell of higher order.
                parts.append(nodes.astype(np.int64).reshape(-1, count)[:, : dim + 1])
        return np.searchsorted(tags, np.concatenate(parts))

    cells = simplices(dimension, [-1])
    groups, names = {}, {}
    for dim, tag in model.getPhysicalGroups(dimension - 1):
        groups[tag] = simplices(dim, list(model.getEntitiesForPhysicalGroup(dim, tag)))
        names[tag] = model.getPhysicalName(dim, tag)
    lower = [model.getPhysicalName(dim, tag) for dim, tag in model.getPhysicalGroups() if dim < dimension - 1]
    return TaggedMesh(points, cells, groups, names, lower)
