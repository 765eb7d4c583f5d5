"""Reads the meshes of Gmsh (2.2 and 4.1), XDMF and EIDORS, and the surfaces that PyVista reads."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
import scipy.io
from dolfinx.io import XDMFFile
from numpy.typing import NDArray
from scipy import sparse

from cem_fenicsx.errors import InputError, require
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.geometry.facets import boundary
from cem_fenicsx.geometry.mesher import gmsh_model, model_nodes
from cem_fenicsx.io.data.formats import as_version_5, is_mat
from cem_fenicsx.io.meshes import vtk_process
from cem_fenicsx.io.meshes.tagged import PLACING, TaggedMesh, head, without_mark
from cem_fenicsx.io.text import damaged, naming_file
from cem_fenicsx.runtime import children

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
    content = _without_parameters(content, binary=header[2] == b"1")
    end = content.find(b"$EndElements")
    if end < 0 or b"$EndNodes" not in content:
        raise InputError("The file is cut short, or holds no cells. Mesh the model in Gmsh and save it again.")
    # Gmsh picks its reader by a file's ending, and runs scripts that lie beside it: give it a lone copy.
    with TemporaryDirectory() as folder:
        copy = Path(folder) / "mesh.msh"
        copy.write_bytes(content[:end] + b"$EndElements\n")
        with _opened(copy, by_group=False) as gmsh:
            found = _tagged_mesh(gmsh)
            dim = found.cells.shape[1] - 2
            entities = gmsh.model.getEntities(dim)
            mixed = any(len(gmsh.model.getPhysicalGroupsForEntity(*entity)) > 1 for entity in entities)
        if header[1] == b"4.1" or not mixed:
            return found
        # In version 2 each element names its group, but Gmsh gives an entity all the groups of its elements.
        with _opened(copy, by_group=True) as gmsh:
            tags = model_nodes(gmsh)[0]
            return replace(found, groups={tag: _simplices(gmsh.model, tags, dim, [tag]) for tag in found.groups})


@contextmanager
def _opened(path: Path, *, by_group: bool) -> Iterator[Any]:
    """Gmsh with the file's mesh. `by_group` makes each physical group of a version 2 file the entity of its tag."""
    with gmsh_model({"Mesh.IgnoreUnknownSections": 1, "Mesh.SwitchElementTags": by_group}) as gmsh:
        try:
            gmsh.merge(str(path))
        except Exception as error:  # Gmsh raises nothing more specific.
            cause = str(error).replace(str(path), "the file")
            raise InputError(f"The mesh is damaged ({cause}). Save it again from Gmsh.") from error
        yield gmsh


def _without_parameters(content: bytes, *, binary: bool) -> bytes:
    """Turn version 2's parametric nodes, which Gmsh reads only beside their geometry, into plain ones."""
    found = re.search(rb"\$ParametricNodes\s+(\d+)\r?\n(.*)\$EndParametricNodes", content, re.DOTALL)
    if found is None:
        return content
    if binary:
        records, block, start = [], found[2], 0
        # A node has its number, three coordinates, its entity's dimension and tag, and its parameters.
        while start + 36 <= len(block):
            records.append(block[start : start + 28])
            start += 36 + 8 * (max(block[start + 28 : start + 32]) % 3)
        nodes = b"".join(records)
    else:
        nodes = b"\n".join(b" ".join(line.split()[:4]) for line in found[2].splitlines())
    return content[: found.start()] + b"$Nodes\n%s\n%s\n$EndNodes" % (found[1], nodes) + content[found.end() :]


def _simplices(model: Any, tags: np.ndarray, dim: int, entities: list[int]) -> np.ndarray:
    """The corners of the entities' elements, as indices into the rising node `tags`."""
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


def _tagged_mesh(gmsh: Any) -> TaggedMesh:
    model = gmsh.model
    dimension = next((dim for dim in (3, 2) if len(model.mesh.getElementTypes(dim))), None)
    if dimension is None:
        raise InputError(
            "The mesh has no triangles or tetrahedra. Gmsh saves only physical groups: "
            "put the body's surface (2D) or volume (3D) in one too."
        )
    tags, points = model_nodes(gmsh)
    cells = _simplices(model, tags, dimension, [-1])
    groups, names = {}, {}
    for dim, tag in model.getPhysicalGroups(dimension - 1):
        groups[tag] = _simplices(model, tags, dim, list(model.getEntitiesForPhysicalGroup(dim, tag)))
        names[tag] = model.getPhysicalName(dim, tag)
    lower = [model.getPhysicalName(dim, tag) for dim, tag in model.getPhysicalGroups() if dim < dimension - 1]
    return TaggedMesh(points, cells, groups, names, lower)


_DIMENSIONS = {"polyline": 1, "edge_3": 1, "triangle": 2, "triangle_6": 2, "tetrahedron": 3, "tetrahedron_10": 3}
_FACET_FILE = r"[_-](facets?|facet_tags|boundar(y|ies)|electrodes|tags|mt)"


def is_xdmf(start: bytes) -> bool:
    """Whether a file that starts so is XDMF."""
    return b"<xdmf" in start.lower()


def companions(path: Path) -> list[Path]:
    """The further files of an XDMF mesh: those of its facet tags and its heavy data. Any other file has none."""
    with suppress(InputError, OSError, ElementTree.ParseError):
        if is_xdmf(head(path)):
            beside = _facet_files(path)
            return [*beside, *sorted({heavy for source in (path, *beside) for heavy in _heavy_files(source)})]
    return []


def _facet_files(path: Path) -> list[Path]:
    beside = re.compile(re.escape(path.stem) + _FACET_FILE, re.IGNORECASE)
    return sorted(other for other in path.parent.glob("*.xdmf") if beside.fullmatch(other.stem))


def _heavy_files(path: Path) -> list[Path]:
    items = ElementTree.parse(path).iterfind(".//DataItem[@Format='HDF']")
    return [path.parent / (item.text or "").strip().rpartition(":")[0] for item in items]


def _grids(path: Path) -> list[tuple[int, str, bool]]:
    """The dimension and the name of each grid of simplices, and whether it has values."""
    root = ElementTree.parse(path).getroot()
    for heavy in _heavy_files(path):
        require(heavy.is_file(), f"Its data file {heavy} is missing. Keep the two files together.")
    kinds = (
        (grid, topology.get("TopologyType", "").lower())
        for grid in root.iterfind("Domain/Grid")
        for topology in grid.iterfind("Topology")
    )
    return [
        (_DIMENSIONS[kind], grid.get("Name", ""), grid.find("Attribute") is not None)
        for grid, kind in kinds
        if kind in _DIMENSIONS
    ]


def _open(path: Path) -> XDMFFile:
    heavy = b'"HDF"' in path.read_bytes()
    encoding = XDMFFile.Encoding.HDF5 if heavy else XDMFFile.Encoding.ASCII
    return XDMFFile(MPI.COMM_SELF, path, "r", encoding=encoding)


def read_xdmf(path: Path) -> TaggedMesh:
    """The facet tags are in the same file, or in one beside it such as `<stem>_facets.xdmf`."""
    with damaged("DOLFINx or meshio"):
        grids = _grids(path)
        dimension, name, _ = max(grids, key=lambda grid: (grid[0], not grid[2]), default=(0, "", False))
        require(dimension > 1, "It has no grid of triangles or tetrahedra alone. Write each cell type apart.")
        for source in [path, *_facet_files(path)]:
            tagged = [grid for dim, grid, values in _grids(source) if dim == dimension - 1 and values]
            if tagged:
                break
        with _open(path) as file:
            mesh = file.read_mesh(name=name)
        mesh.topology.create_connectivity(dimension - 1, dimension)
        if len(tagged) == 1:
            with _open(source) as file:
                found = TaggedMesh.gathered(mesh, file.read_meshtags(mesh, tagged[0]))
        else:
            several = f"It has several sets of facet tags, {tagged}. Keep the electrodes' alone."
            none = f"The mesh has no electrodes. Write facet tags into it or into {path.stem}_facets.xdmf, {PLACING}"
            found = replace(TaggedMesh.gathered(mesh, None), fault=several if tagged else none)
        # Triangles keep their z, by which a tilted or curved surface is known.
        return replace(found, points=mesh.geometry.x[np.argsort(mesh.geometry.input_global_indices)])


ENDINGS = (".stl", ".ply", ".obj", ".vtk", ".vtp", ".vtu")


def read_surface(path: Path) -> TaggedMesh:
    """The file's triangles, or those that bound its solid cells, with coincident points joined."""
    # VTK ends its whole process on some damaged files, so it gets one of its own.
    done = children.run_reader(Path(vtk_process.__file__), path.absolute(), path.stat().st_size)
    require(
        done.returncode >= 0 and done.returncode != vtk_process.DAMAGED,
        "The file is damaged or cut short. Save it again from the program that made it.",
    )
    require(
        done.returncode == 0,
        f"PyVista failed on the file ({children.error_line(done)}). Check that PyVista 0.47 or later and VTK work.",
    )
    found = np.load(io.BytesIO(done.stdout))
    require(
        len(found["triangles"]),
        'The file holds no surface, only points or lines. List the corners of an outline under shape = "polygon".',
    )
    fault = f"This format holds no electrodes. Tag them in Gmsh, {PLACING}"
    return TaggedMesh(found["points"].astype(float), found["triangles"].astype(np.int64), {}, fault=fault)


def _models(name: str, value: Any) -> Iterator[tuple[str, dict[str, Any]]]:
    if isinstance(value, list):
        for number, item in enumerate(value, start=1):
            yield from _models(f"{name}({number})", item)
    elif isinstance(value, dict) and {"nodes", "elems"} <= value.keys():
        yield name, value
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from _models(f"{name}.{key}" if name else key, item)


def _chosen(path: Path, name: str | None) -> dict[str, Any]:
    content = as_version_5(path.read_bytes())
    models = dict(_models("", scipy.io.loadmat(io.BytesIO(content), simplify_cells=True)))
    require(models, "The file holds no EIDORS model with nodes and elems. Save the fwd_model.")
    if name not in models:
        # The mesh of an image, which has no electrodes, is often stored beside the model.
        models = {key: model for key, model in models.items() if len(model.get("electrode", ()))} or models
    if name is None and len(models) == 1:
        return next(iter(models.values()))
    require(
        name in models,
        f"The file holds the models {', '.join(models)}. Choose one: "
        f'[body] model = "{list(models)[-1]}" in a setup, or model= in Python.',
    )
    return models[str(name)]


def _structs(value: Any) -> list[dict[str, Any]]:
    return [value] if isinstance(value, dict) else list(value)


def _indices(numbers: Any, count: int) -> np.ndarray:
    indices = np.asarray(numbers).astype(np.int64) - 1
    require(((indices >= 0) & (indices < count)).all(), f"A node number lies outside 1 to {count}. Mend it.")
    return indices


def read_eidors(path: Path, name: str | None) -> TaggedMesh:
    """An electrode is its `faces`, or if it has none, the boundary facets whose nodes are all its own.

    If each has a single node, they are points.
    """
    with damaged("MATLAB or Octave"):
        model = _chosen(path, name)
        points = np.asarray(model["nodes"], dtype=float)
        cells = _indices(np.atleast_2d(model["elems"]), len(points))
        require(cells.shape[1] in (3, 4), "The cells are not linear triangles or tetrahedra. Mesh it again.")
        outer, _ = boundary(points[:, : cells.shape[1] - 1], cells)
        electrodes, groups, fault = _structs(model.get("electrode", [])), {}, ""
        if electrodes and all(np.size(e.get("nodes", [])) == 1 and not np.size(e.get("faces", [])) for e in electrodes):
            listed = _indices([electrode["nodes"] for electrode in electrodes], len(points))
            return TaggedMesh(points, cells, dict(enumerate(listed.reshape(-1, 1, 1), start=1)))
        for number, electrode in enumerate(electrodes, start=1):
            if np.size(electrode.get("faces", [])):
                groups[number] = _indices(np.atleast_2d(electrode["faces"]), len(points))
                continue
            nodes = np.unique(_indices(electrode.get("nodes", []), len(points)))
            groups[number] = outer[np.isin(outer, nodes).all(axis=1)]
            if not len(groups[number]) and not fault:
                fault = (
                    f"Electrode {number} is a point electrode: its {len(nodes)} node(s) span no boundary facet. "
                    f"Give all electrodes one node each, or all the nodes of at least one facet, {PLACING}"
                )
        impedance = np.array([np.real(e.get("z_contact", np.nan)) for e in electrodes], dtype=float)
        return TaggedMesh(points, cells, groups, impedance=impedance if (impedance > 0).all() else None, fault=fault)


@dataclass(frozen=True)
class Stimulation:
    """A model's protocol, and its `meas_select`: which values of a complete frame the protocol measures."""

    protocol: Protocol
    selected: NDArray[np.bool_]

    def complete_frame(self) -> tuple[Protocol, NDArray[np.bool_]] | None:
        """The protocol with a row of zeros for each value that is not selected, and the (P, M) selection."""
        protocol, count = self.protocol, len(self.protocol.patterns)
        used = protocol.measurements_by_pattern.any(axis=2)
        if self.selected.all() or self.selected.sum() != used.sum():
            return None
        # EIDORS drops a pattern that is left without measurements, but keeps its values in meas_select.
        for patterns in (count, protocol.electrode_count):
            if self.selected.size % patterns == 0:
                kept = self.selected.reshape(patterns, -1)
                if np.array_equal(kept.sum(axis=1)[kept.any(axis=1)], used.sum(axis=1)):
                    break
        else:
            kept = self.selected[None]
        weights = np.zeros((*kept.shape, protocol.electrode_count))
        weights[kept] = protocol.measurements_by_pattern[used]
        owners = np.zeros(kept.shape, dtype=int)
        owners[kept] = np.nonzero(used)[0]
        return Protocol("current", protocol.patterns[owners.max(axis=1)], weights), kept


def read_stimulation(path: Path, *, model: str | None, unit: float) -> Stimulation | None:
    """The `stimulation` of a model, with currents in `unit` A; None if it has none, or is no EIDORS model."""

    def dense(value: Any) -> np.ndarray:
        return np.asarray(value.toarray() if sparse.issparse(value) else value, dtype=float)

    with naming_file(path), damaged("MATLAB or Octave"):
        chosen = _chosen(path, model) if is_mat(head(path)) else {}
        stimulations = _structs(chosen.get("stimulation", []))
        if not stimulations:
            return None
        patterns = np.array([dense(item["stim_pattern"]).ravel() for item in stimulations])
        rows = [dense(item["meas_pattern"]).reshape(-1, patterns.shape[1]) for item in stimulations]
        most = max(map(len, rows))
        weights = [np.pad(part, ((0, most - len(part)), (0, 0))) for part in rows]
        selected = dense(chosen.get("meas_select", [])).ravel(order="F")
        return Stimulation(Protocol("current", unit * patterns, weights), selected != 0)
