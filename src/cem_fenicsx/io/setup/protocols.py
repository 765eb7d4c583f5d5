"""The protocol that the table `[protocol]`, or an EIDORS model, describes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cem_fenicsx.errors import InputError, naming
from cem_fenicsx.forward.named_protocols import named_protocol, pair_rows
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.io.setup.tables import Tables
from cem_fenicsx.io.setup.tables.protocol import Pairs, Rows
from cem_fenicsx.parallel import Array


def channel_protocol(setup: Tables, count_electrodes: Callable[[], int]) -> Protocol | None:
    """The protocol in SI units on the instrument's channels, or None if the setup has no patterns."""
    table = setup.protocol_table
    if table.patterns is None and table.pairs is None:
        return _stimulation(setup)
    count = count_electrodes()
    with naming(f"{setup.source}: [protocol]"):
        return named_protocol(
            _rows(table.patterns, table.pairs, count, setup),
            count,
            measurements=_rows(table.measurements, table.measurement_pairs, count, setup),
            drive=table.drive,
            amplitude=(table.amplitude or 1.0) * setup.units.factor(table.drive),
            order=table.order,
            include_driven=table.include_driven,
            convention=table.convention,
            rings=table.rings or setup.electrodes.rings,
        )


def rewire(protocol: Protocol, setup: Tables, *, back: bool = False) -> Protocol:
    """Move a protocol from the instrument's channels to the electrodes, or `back`."""
    channels = setup.data.channels
    if channels is None:
        return protocol
    if len(channels) != protocol.electrode_count:
        raise InputError(
            f"{setup.source}: [data] channels has {len(channels)} numbers. "
            f"List the electrode of each of the {protocol.electrode_count} channels."
        )
    columns = np.array(channels) - 1 if back else np.argsort(channels)
    return Protocol(protocol.drive, protocol.patterns[:, columns], protocol.measurements[..., columns])


def _stimulation(setup: Tables) -> Protocol | None:
    if setup.body.mesh is None:
        return None
    path = setup.file(setup.body.mesh)
    if path.suffix.lower() != ".mat":
        return None
    from cem_fenicsx.io.meshes import read_eidors_stimulation

    return read_eidors_stimulation(path, model=setup.body.model, unit=setup.units.factor("current"))


def _rows(rows: Rows | None, pairs: Pairs | None, count: int, setup: Tables) -> Any:
    if pairs is not None:
        numbers = _read_table(pairs, 2, setup) if isinstance(pairs, str) else np.array(pairs)
        return pair_rows(numbers + 1 - setup.data.numbered_from, count)
    # No protocol's name has a dot in it.
    return _read_table(rows, count, setup) if isinstance(rows, str) and "." in rows else rows


def _read_table(name: str, width: int, setup: Tables) -> Array:
    """A file's rows of `width` numbers, which it may also hold as columns or one after another."""
    from cem_fenicsx.io.data.formats import read_table

    path = setup.file(name)
    table = read_table(path, decimal=setup.data.decimal)
    values = table.values
    if 1 in values.shape and values.size % width == 0:
        return values.reshape(-1, width)
    for values in (candidate.values for candidate in table.readings()):
        if values.ndim == 2 and width in values.shape:
            return values if values.shape[1] == width else values.T
    raise InputError(f"{path}: the table has shape {table.values.shape}. Give {width} numbers a row.")
