"""VTK's XML files, which ParaView and PyVista open. Serial."""

import base64
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree as xml

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cem_fenicsx.arrays import Array, MeshArrays
from cem_fenicsx.errors import InputError
from cem_fenicsx.geometry.facets import measures
from cem_fenicsx.io.atomic import atomic_path
from cem_fenicsx.io.meshes.tagged import head
from cem_fenicsx.io.text import naming_file

_SIMPLEX = {2: 5, 3: 10}
# VTK's linear, quadratic and Lagrange simplices, all of which list their corners first.
_DIMENSIONS = {1: 0, 2: 0, 3: 1, 4: 1, 21: 1, 68: 1, 5: 2, 22: 2, 69: 2, 10: 3, 24: 3, 71: 3}
# The length in Base64 of the four numbers that stand before an array.
_HEADER_LETTERS = 44
_TYPE_NAMES = {"<f8": "Float64", "<i8": "Int64", "|u1": "UInt8"}


def write_vtu(path: str | Path, mesh: MeshArrays, point_arrays: Mapping[str, ArrayLike]) -> None:
    """Write the cells of a mesh, and arrays with one row a point, atomically and in double precision."""
    # VTK's own writer would cost a third of a second to import, and does not raise on a full disk.
    root = _root("UnstructuredGrid", header_type="UInt64", compressor="vtkZLibDataCompressor")
    count, corners = mesh.cells.shape
    piece = xml.SubElement(root[0], "Piece", NumberOfPoints=str(len(mesh.points)), NumberOfCells=str(count))
    points = np.pad(mesh.points, ((0, 0), (0, 3 - mesh.dimension)))
    _add_array(xml.SubElement(piece, "Points"), "Points", points, "<f8")
    cells = xml.SubElement(piece, "Cells")
    _add_array(cells, "connectivity", mesh.cells.ravel(), "<i8")
    _add_array(cells, "offsets", corners * np.arange(1, count + 1), "<i8")
    _add_array(cells, "types", np.full(count, _SIMPLEX[mesh.dimension]), "|u1")
    data = xml.SubElement(piece, "PointData")
    for name, given in point_arrays.items():
        values = np.asarray(given)
        if values.shape[:1] != (len(points),):
            raise InputError(f'The array "{name}" has shape {values.shape}, but the mesh has {len(points)} points.')
        if values.ndim == 1:
            data.attrib.setdefault("Scalars", name)
        _add_array(data, name, values, "<f8")
    _write(path, root)


def write_vtp(path: str | Path, points: Array, facets: NDArray, cell_arrays: Mapping[str, ArrayLike]) -> None:
    """Write (f, 2) segments of 2D points or (f, 3) triangles of 3D ones, with arrays of one value a facet."""
    root = _root("PolyData", header_type="UInt64", compressor="vtkZLibDataCompressor")
    (count, corners), kind = facets.shape, "Lines" if facets.shape[1] == 2 else "Polys"
    piece = xml.SubElement(root[0], "Piece", {"NumberOfPoints": str(len(points)), f"NumberOf{kind}": str(count)})
    if count:
        _add_array(xml.SubElement(piece, "Points"), "Points", np.pad(points, ((0, 0), (0, 3 - corners))), "<f8")
        cells, data = xml.SubElement(piece, kind), xml.SubElement(piece, "CellData")
        _add_array(cells, "connectivity", facets.ravel(), "<i8")
        _add_array(cells, "offsets", corners * np.arange(1, count + 1), "<i8")
        for name, values in cell_arrays.items():
            _add_array(data, name, np.asarray(values), "<f8")
    _write(path, root)


def write_pvd(path: str | Path, frames: Iterable[tuple[float, str | Path]]) -> None:
    """Write a ParaView time series of (time, file relative to `path`'s folder), atomically."""
    root = _root("Collection")
    for time, file in frames:
        xml.SubElement(root[0], "DataSet", timestep=repr(float(time)), part="0", file=Path(file).as_posix())
    _write(path, root)


def _root(kind: str, **attributes: str) -> xml.Element:
    root = xml.Element("VTKFile", attributes, type=kind, version="1.0", byte_order="LittleEndian")
    xml.SubElement(root, kind)
    return root


def _add_array(parent: xml.Element, name: str, values: NDArray, dtype: str) -> None:
    element = xml.SubElement(parent, "DataArray", type=_TYPE_NAMES[dtype], Name=name, format="binary")
    if values.ndim > 1:
        element.set("NumberOfComponents", str(values[0].size))
    raw = values.astype(dtype).tobytes()
    packed = zlib.compress(raw, 1)
    # One block: the number of blocks, the size of a block and of the last one, and the packed size.
    header = np.array([1, len(raw), len(raw), len(packed)], dtype="<u8").tobytes()
    element.text = (base64.b64encode(header) + base64.b64encode(packed)).decode()


def _write(path: str | Path, root: xml.Element) -> None:
    xml.indent(root)
    with atomic_path(path) as temporary:
        temporary.write_bytes(xml.tostring(root, encoding="utf-8", xml_declaration=True))


def read_own_array(path: Path, name: str) -> Array:
    """One point array of a file that `write_vtu` has just written, many times faster than `read_vtu` gives it."""
    text = xml.parse(path).findtext(f".//PointData/DataArray[@Name='{name}']", "")
    return np.frombuffer(zlib.decompress(base64.b64decode(text[_HEADER_LETTERS:])), "<f8")


def read_vtu(path: str | Path) -> tuple[MeshArrays, dict[str, Array]]:
    """Read a mesh of triangles or tetrahedra, and its arrays by name with one row a point.

    A cell array becomes its volume-weighted mean around each point. Of a cell of higher order only the
    corners are kept, and points that no cell uses are dropped.
    """
    path = Path(path)
    with naming_file(path):
        grid = _read_grid(path)
        from vtkmodules.util.numpy_support import vtk_to_numpy

        types = np.array([grid.GetCellType(i) for i in range(grid.GetNumberOfCells())])
        dimensions = np.array([_DIMENSIONS.get(kind, -1) for kind in types.tolist()])
        dimension = int(dimensions.max())
        if dimension < 2 or dimensions.min() < 0:
            raise InputError(
                f"The cells have the VTK types {np.unique(types).tolist()}, but only triangles or "
                "tetrahedra are read. Apply ParaView's Tetrahedralize filter or PyVista's triangulate()."
            )
        kept = dimensions == dimension
        starts = vtk_to_numpy(grid.GetCells().GetOffsetsArray())[:-1][kept]
        nodes = vtk_to_numpy(grid.GetCells().GetConnectivityArray())[starts[:, None] + np.arange(dimension + 1)]
        used = np.unique(nodes)
        if used[0] < 0 or used[-1] >= grid.GetNumberOfPoints():
            raise InputError("The cells refer to points that the file does not have. Save it again.")
        points = vtk_to_numpy(grid.GetPoints().GetData())[used]
        if np.ptp(points[:, dimension:], axis=0).max(initial=0) > 1e-6 * np.ptp(points, axis=0).max():
            raise InputError("The triangles do not lie in a plane of constant z. Save the volume, not its surface.")
    mesh = MeshArrays(points[:, :dimension], np.searchsorted(used, nodes))

    def arrays(data: Any) -> dict[str, Array]:
        numeric = (data.GetArray(i) for i in range(data.GetNumberOfArrays()))
        # Arrays such as vtkGhostType are VTK's own bookkeeping.
        fields = (a for a in numeric if a is not None and not (a.GetName() or "").startswith("vtk"))
        return {a.GetName(): vtk_to_numpy(a).astype(np.float64) for a in fields}

    fields = {name: _to_points(mesh, values[kept]) for name, values in arrays(grid.GetCellData()).items()}
    return mesh, fields | {name: values[used] for name, values in arrays(grid.GetPointData()).items()}


def _read_grid(path: Path) -> Any:
    if b"UnstructuredGrid" not in head(path):
        raise InputError("This is not a VTK unstructured grid in XML. Save it as .vtu from ParaView or PyVista.")
    from vtkmodules.vtkCommonCore import vtkObject
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    reader, failures = vtkXMLUnstructuredGridReader(), []
    reader.AddObserver("ErrorEvent", lambda *event: failures.append(event))
    reader.SetFileName(bytes(path))
    warnings = vtkObject.GetGlobalWarningDisplay()
    vtkObject.GlobalWarningDisplayOff()
    try:
        succeeded = reader.GetExecutive().Update()
    finally:
        vtkObject.SetGlobalWarningDisplay(warnings)
    if failures or not succeeded or reader.GetOutput().GetNumberOfCells() == 0:
        raise InputError("The file is damaged, cut short, or has no cells. Save it again.")
    return reader.GetOutput()


def _to_points(mesh: MeshArrays, values: Array) -> Array:
    volumes = measures(mesh.points[mesh.cells])
    columns = np.column_stack([np.ones(len(values)), values]) * volumes[:, None]
    sums = np.zeros((len(mesh.points), columns.shape[1]))
    np.add.at(sums, mesh.cells, columns[:, None])
    return (sums[:, 1:] / sums[:, :1]).reshape(-1, *values.shape[1:])
