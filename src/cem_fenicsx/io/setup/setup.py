"""A setup file's content, and the body and protocol that it describes."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from cem_fenicsx.io.setup import bodies
from cem_fenicsx.io.setup.probes import probes_of
from cem_fenicsx.io.setup.tables import Tables

if TYPE_CHECKING:
    from cem_fenicsx.forward.protocol import Protocol
    from cem_fenicsx.geometry.body import Body

FORMAT_VERSION = 1
SETTINGS = ("prior", "noise", "solver", "calibration")


@dataclass(frozen=True)
class Setup(Tables):
    """A setup holds the tables of a setup file, as `read_setup` returns them. Vary one with `dataclasses.replace`.

    Attributes:
        source: The setup's name in messages.
        folder: The files that the setup names are looked for in this folder.
        placed_by: The data file that has placed the electrodes, if one has.
        protocol_table: The table `[protocol]`. Each other attribute is the table of its name.

    Example:
        >>> setup = cem.read_setup("tank")
        >>> model = cem.ForwardModel(setup.build_body(), setup.protocol(), setup.contact_impedance)
        >>> model.solve(0.02).shape
        (16, 16)
    """

    def __post_init__(self) -> None:
        bodies.check_keys(self)
        probes_of(self.probes, self.source)

    @property
    def electrode_count(self) -> int | None:
        """The number of electrodes, or None if only the mesh file knows it."""
        return self.electrodes.total

    @property
    def contact_impedance(self) -> float | tuple[float, ...] | None:
        """This is the contact impedance in Ω·m², of all electrodes or of each, or None if the setup gives none."""
        return self.electrodes.contact_impedance

    @property
    def degree(self) -> int:
        """The potential is a polynomial of this degree in each cell."""
        return self.mesh.degree

    @property
    def dead(self) -> tuple[int, ...]:
        """The electrodes, numbered from 1, whose data are left out."""
        return self.electrodes.dead

    @property
    def has_contacts(self) -> bool:
        """Whether values at driven electrodes can be used: not with `width = 0`, nor in a tall body."""
        return self.body.height != "tall" and not self.electrodes.are_points

    def build_body(self, comm: MPI.Intracomm = MPI.COMM_WORLD) -> Body:
        """Mesh the shape, or read the mesh file, and return the body in m. The call is collective."""
        return bodies.build_body(self, comm)

    def count_electrodes(self) -> int:
        """The number of electrodes, for which this process reads the mesh file once if it must."""
        return self.electrode_count or self._electrodes_in_mesh

    @cached_property
    def _electrodes_in_mesh(self) -> int:
        return self.build_body(MPI.COMM_SELF).electrode_count

    def protocol(self) -> Protocol | None:
        """Return the protocol in SI units on the electrodes, after any rewiring, or None if there are no patterns."""
        from cem_fenicsx.io.setup.protocols import rewire

        protocol = self.channel_protocol()
        return None if protocol is None else rewire(protocol, self)

    def channel_protocol(self) -> Protocol | None:
        """The protocol in SI units on the instrument's channels, before any rewiring; None without patterns."""
        from cem_fenicsx.io.setup.protocols import channel_protocol

        return channel_protocol(self, self.count_electrodes)

    def as_dict(self) -> dict[str, Any]:
        """The tables as JSON values, in the setup's own units and without the keys that are unset."""
        tables = asdict(self)
        tables["protocol"] = tables.pop("protocol_table")
        document = {"format_version": FORMAT_VERSION, "source": self.source} | {
            name: {key: value for key, value in table.items() if value is not None}
            for name, table in tables.items()
            # The fingerprints of results from before there were probes must stay as they are.
            if isinstance(table, dict) and (table or name != "probes")
        }
        return json.loads(json.dumps(document, default=str), parse_constant=str)
