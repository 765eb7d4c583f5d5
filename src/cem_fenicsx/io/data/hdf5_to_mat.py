"""A script that turns a MAT file of version 7.3, on its standard input, into one of version 5.

It runs as a process of its own, since h5py and DOLFINx each bring an HDF5 library, and the two cannot be loaded
together. Its one argument is the most bytes that the arrays may unpack to.
"""

import io
import re
import sys
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

_NOTHING = np.zeros((0, 0))
_DEEPEST = 16


class _Converter:
    """MATLAB stores each array transposed, and a cell or a struct array as references to its items."""

    def __init__(self, file: Any, limit: int) -> None:
        self._file, self._left = file, limit

    def fields(self, group: Any, depth: int = 0) -> dict[str, Any]:
        """The items of a group. Its attributes are items too, and those of an item `v` are called as `v@units`."""
        items = {name: item for name, item in group.items() if name[0].isalpha()}
        fields = {name: self._value(item, depth + 1) for name, item in items.items()}
        for prefix, item in [("", group), *((f"{name}@", item) for name, item in items.items())]:
            for key in getattr(item, "attrs", ()) if not self._file.userblock_size else ():
                if re.match(r"(?!MATLAB_)[A-Za-z]", key) and np.size(value := item.attrs[key]) == 1:
                    fields.setdefault((prefix + key).encode("ascii", "replace").decode()[:63], _text(value))
        return fields

    def _value(self, item: Any, depth: int) -> Any:
        kind = np.asarray(getattr(item, "attrs", {}).get("MATLAB_class", "")).astype(str).item()
        if item is None or depth > _DEEPEST or "MATLAB_object_decode" in item.attrs or item.attrs.get("MATLAB_empty"):
            return _NOTHING
        if hasattr(item, "items"):
            return self._group(item, kind, depth)
        array = self._array(item)
        if kind == "char":
            return np.array(["".join(map(chr, row)) for row in array])
        if array.size == 1 and isinstance(array.item(), bytes):
            return _text(array)
        if array.dtype.kind != "O":
            return array if array.dtype.kind in "iufcb" else _NOTHING
        cell = np.empty(array.shape, dtype=object)
        for index, reference in np.ndenumerate(array):
            cell[index] = reference if isinstance(reference, bytes) else self._value(self._file[reference], depth + 1)
        return cell

    def _group(self, group: Any, kind: str, depth: int) -> Any:
        if "MATLAB_sparse" in group.attrs:
            starts = self._array(group["jc"]).ravel()
            data, rows = (
                self._array(group[name]).ravel() if name in group else np.zeros(0, int) for name in ("data", "ir")
            )
            matrix = scipy.sparse.csc_array((data, rows, starts), (int(group.attrs["MATLAB_sparse"]), len(starts) - 1))
            matrix.check_format()
            return matrix
        fields = self.fields(group, depth) if kind in ("struct", "") else {}
        if not fields or kind == "" or any("MATLAB_class" in group[name].attrs for name in fields):
            return fields or _NOTHING
        structs = np.empty(next(iter(fields.values())).shape, dtype=[(name, object) for name in fields])
        for name, cell in fields.items():
            structs[name] = cell
        return structs

    def _array(self, dataset: Any) -> np.ndarray:
        self._left -= 8 * (dataset.size or 0)
        if self._left < 0:
            sys.exit("it unpacks to more than the limit")
        array = np.asarray(dataset[()])
        if array.dtype.names and len(array.dtype.names) == 2:
            array = array[array.dtype.names[0]] + 1j * array[array.dtype.names[1]]
        # Other programs' HDF5 files have their axes in NumPy's order.
        return array.T if self._file.userblock_size else array


def _text(value: Any) -> str:
    value = np.asarray(value).item()
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def main() -> None:
    """Convert the standard input."""
    import h5py

    converted = io.BytesIO()
    with h5py.File(io.BytesIO(sys.stdin.buffer.read())) as file:
        scipy.io.savemat(converted, _Converter(file, int(sys.argv[1])).fields(file), long_field_names=True)
    sys.stdout.buffer.write(converted.getvalue())


if __name__ == "__main__":
    main()
