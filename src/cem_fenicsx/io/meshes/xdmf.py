"""XDMF meshes with facet tags, as DOLFINx and meshio write them."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
from dolfinx.io import XDMFFile

from cem_fenicsx.errors import InputError, require
from cem_fenicsx.io.meshes.files import damaged, head
from cem_fenicsx.io.meshes.tagged import PLACING, TaggedMesh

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
