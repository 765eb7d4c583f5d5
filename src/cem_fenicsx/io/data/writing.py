"""Writing simulated data."""

import io
import os
from pathlib import Path

import numpy as np
import scipy.io
from numpy.typing import ArrayLike

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import InputError
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.io.atomic import atomic_path
from cem_fenicsx.io.data.tables.quantities import measured_quantity
from cem_fenicsx.io.data.variables import FORMAT_VERSION
from cem_fenicsx.io.setup import Setup
from cem_fenicsx.io.setup.protocols import listed_rows, rewire

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " "}
_WITH_PATTERNS = (".npz", ".mat")


def check_writable(path: str | os.PathLike[str], setup: Setup) -> None:
    """Refuse a file name whose ending gives no format that reads back with this setup."""
    suffix, options = Path(path).suffix.lower(), setup.data
    endings = (*_WITH_PATTERNS, ".npy", *_DELIMITERS)
    if suffix not in endings:
        raise InputError(f"{path}: data cannot be written with this ending. Use {', '.join(endings)}.")
    roles = options.columns not in (None, ("value",))
    dressed = options.layout == "abmn" or options.skip_rows or options.skip_columns or roles
    if suffix not in _WITH_PATTERNS and dressed:
        raise InputError(f"{path}: a plain table would not fit [data] in {setup.source}. Write .npz or .mat.")


def write_data(path: str | os.PathLike[str], protocol: Protocol, data: ArrayLike, setup: Setup) -> None:
    """Write one real or complex (P, M) frame in SI units, atomically and as the setup's instrument would record it.

    A .npz or .mat file holds the protocol too, all in SI units. The other formats are bare tables
    in the setup's units. Not collective.
    """
    path = Path(path)
    check_writable(path, setup)
    if np.shape(data) != protocol.shape:
        raise InputError(f"{path}: the data must be of shape {protocol.shape}, not {np.shape(data)}.")
    values = np.where(protocol.measurements_by_pattern.any(axis=2), setup.data.sign * np.asarray(data), np.nan)
    content = _encode(path.suffix.lower(), rewire(protocol, setup, back=True), values, setup)
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)


def _encode(suffix: str, protocol: Protocol, values: Array, setup: Setup) -> bytes:
    buffer = io.BytesIO()
    if suffix in _WITH_PATTERNS:
        variables = {
            "format_version": FORMAT_VERSION,
            "units": "SI",
            "drive": protocol.drive,
            "patterns": protocol.patterns,
            "measurements": protocol.measurements,
            "data": values,
        }
        if suffix == ".npz":
            np.savez_compressed(buffer, **variables)  # type: ignore[arg-type]
        else:
            scipy.io.savemat(buffer, variables, do_compression=True)
        return buffer.getvalue()
    table = values / setup.units.factor(measured_quantity(protocol.drive))
    if listed := listed_rows(setup, protocol.electrode_count):
        table = table.reshape(-1, 1)[listed.places]
    elif setup.data.layout == "pattern-columns":
        table = table.T
    if suffix == ".npy":
        np.save(buffer, table)
        return buffer.getvalue()
    decimal = setup.data.decimal or "."
    delimiter = _DELIMITERS[suffix].replace(decimal, ";")
    lines = (delimiter.join(repr(value).strip("()").replace(".", decimal) for value in row) for row in table.tolist())
    return "".join(f"{line}\n" for line in lines).encode()
