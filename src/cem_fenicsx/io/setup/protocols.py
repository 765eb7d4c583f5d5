"""The protocol that the table `[protocol]`, or an EIDORS model, describes."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from cem_fenicsx.errors import InputError, naming, require
from cem_fenicsx.forward.named_protocols import (
    belt_order,
    check_rings,
    named_protocol,
    pair_rows,
    reordered,
    touches_driven,
)
from cem_fenicsx.forward.protocol import Protocol
from cem_fenicsx.io.setup.named_files import named_table, read_electrodes, rows_of
from cem_fenicsx.io.setup.tables import Pairs, Rows, Tables

if TYPE_CHECKING:
    from cem_fenicsx.io.data.tables.layout import Listing
    from cem_fenicsx.io.meshes.formats import Stimulation


def channel_protocol(setup: Tables, count_electrodes: Callable[[], int]) -> Protocol | None:
    """The protocol in SI units on the instrument's channels, or None if the setup has no patterns."""
    table = setup.protocol_table
    if table.patterns is None and table.pairs is None:
        stimulation = _stimulation(setup)
        return None if stimulation is None else stimulation.protocol
    count = count_electrodes()
    if listed := listed_rows(setup, count):
        return listed.protocol
    with naming(f"{setup.source}: [protocol]"):
        rings = _channel_rings(setup)
        if table.separate_rings:
            require(
                rings > 1, "separate_rings needs several rings. Give [electrodes] ring_heights or [protocol] rings."
            )
            check_rings(count, rings)
            count //= rings
        protocol = named_protocol(
            _rows(table.patterns, table.pairs, count, setup),
            count,
            measurements=_rows(table.measurements, table.measurement_pairs, count, setup),
            drive=table.drive,
            amplitude=(table.amplitude or 1.0) * setup.units.factor(table.drive),
            order=table.order,
            include_driven=table.include_driven,
            exclude_neighbours=table.exclude_neighbours or 0,
            convention=table.convention,
            rings=1 if table.separate_rings else rings,
        )
    if not table.separate_rings:
        return protocol
    weights = np.kron(np.eye(rings)[:, None], protocol.measurements_by_pattern)
    return Protocol(protocol.drive, np.kron(np.eye(rings), protocol.patterns), weights)


def listed_rows(setup: Tables, count: int) -> "Listing | None":
    """The protocol and the order of its values, if `pairs` names a file with a row of A, B, M and N for each value."""
    from cem_fenicsx.io.data.tables.layout import listing

    table = setup.protocol_table
    if not isinstance(table.pairs, str):
        return None
    with naming(f"{setup.source}: [protocol]"):
        numbers = read_electrodes(table.pairs, setup, 4)
        if numbers is None:
            return None
        require(
            table.measurements is None
            and table.measurement_pairs is None
            and table.order == "fixed"
            and not table.separate_rings,
            f"{table.pairs} lists A, B, M and N for each value. Remove measurements, measurement_pairs, order and "
            "separate_rings.",
        )
        return listing(numbers, setup, count)


def complete_frame(setup: Tables, protocol: Protocol) -> tuple[Protocol, NDArray[np.bool_]] | None:
    """What an instrument records that leaves nothing out, and which of those values the setup's protocol keeps.

    `protocol` is the setup's, on the channels. The result is None if it leaves nothing out.
    """
    table = setup.protocol_table
    if table.patterns is None and table.pairs is None:
        stimulation = _stimulation(setup)
        return None if stimulation is None else stimulation.complete_frame()
    everything = replace(table, include_driven=True, exclude_neighbours=None)
    whole = channel_protocol(replace(setup, protocol_table=everything), lambda: protocol.electrode_count)
    if whole is None or np.array_equal(whole.measurements, protocol.measurements):
        return None
    return whole, ~touches_driven(whole, table.exclude_neighbours or 0, _channel_rings(setup))


def excluded(protocol: Protocol, setup: Tables) -> NDArray[np.bool_]:
    """Which (P, M) values of a protocol on the electrodes `include_driven` and `exclude_neighbours` leave out."""
    table = setup.protocol_table
    if not table.exclude_neighbours:
        return touches_driven(protocol) & (table.include_driven is False)
    with naming(f"{setup.source}: [protocol]"):
        check_rings(protocol.electrode_count, _channel_rings(setup))
    return touches_driven(rewire(protocol, setup, back=True), table.exclude_neighbours, _channel_rings(setup))


def channel_electrodes(setup: Tables, count: int) -> NDArray[np.int64]:
    """The electrode, from 0, of each of the instrument's channels: `[data] channels`, or else `[protocol] wiring`."""
    table, channels = setup.protocol_table, setup.data.channels
    if channels is not None:
        require(
            len(channels) == count,
            f"{setup.source}: [data] channels has {len(channels)} numbers. "
            f"List the electrode of each of the {count} channels.",
        )
        return np.array(channels) - 1
    if table.wiring is None:
        return np.arange(count)
    with naming(f"{setup.source}: [protocol]"):
        return belt_order(table.wiring, count, table.rings or setup.electrodes.rings)


def rewire(protocol: Protocol, setup: Tables, *, back: bool = False) -> Protocol:
    """Move a protocol from the instrument's channels to the electrodes, or `back`."""
    if setup.data.channels is None and setup.protocol_table.wiring is None:
        return protocol
    electrodes = channel_electrodes(setup, protocol.electrode_count)
    return reordered(protocol, electrodes if back else np.argsort(electrodes))


def _channel_rings(setup: Tables) -> int:
    """A belt that weaves between the rings is one ring of channels."""
    return 1 if setup.protocol_table.wiring else setup.protocol_table.rings or setup.electrodes.rings


def _stimulation(setup: Tables) -> "Stimulation | None":
    if setup.body.mesh is None:
        return None
    from cem_fenicsx.io.meshes.formats import read_stimulation

    return read_stimulation(setup.file(setup.body.mesh), model=setup.body.model, unit=setup.units.factor("current"))


def _rows(rows: Rows | None, pairs: Pairs | None, count: int, setup: Tables) -> Any:
    if pairs is not None:
        numbers = read_electrodes(pairs, setup, 2) if isinstance(pairs, str) else np.array(pairs)
        if numbers is None:
            raise InputError(f"{pairs}: the table has no two columns of electrodes. Give 2 numbers a row.")
        return pair_rows(numbers + 1 - setup.data.numbered_from, count)
    # No protocol's name has a dot in it.
    return rows_of(named_table(rows, setup), count, rows) if isinstance(rows, str) and "." in rows else rows
