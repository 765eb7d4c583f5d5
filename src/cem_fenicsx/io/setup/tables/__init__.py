"""The tables of a setup file. Their values are as written, in the file's own units."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cem_fenicsx.io.setup.tables.body import BodyTable, ElectrodesTable, MeshTable
from cem_fenicsx.io.setup.tables.data import DataTable, UnitsTable
from cem_fenicsx.io.setup.tables.protocol import ProtocolTable

TABLES: dict[str, type] = {
    "body": BodyTable,
    "electrodes": ElectrodesTable,
    "mesh": MeshTable,
    "protocol": ProtocolTable,
    "units": UnitsTable,
    "data": DataTable,
}


@dataclass(frozen=True)
class Tables:
    """All tables of one setup file, from which `bodies` and `protocols` build. `Setup` describes the attributes."""

    source: str
    folder: Path
    body: BodyTable
    electrodes: ElectrodesTable = field(default_factory=ElectrodesTable)
    mesh: MeshTable = field(default_factory=MeshTable)
    protocol_table: ProtocolTable = field(default_factory=ProtocolTable)
    units: UnitsTable = field(default_factory=UnitsTable)
    data: DataTable = field(default_factory=DataTable)
    prior: dict[str, Any] = field(default_factory=dict)
    noise: dict[str, Any] = field(default_factory=dict)
    solver: dict[str, Any] = field(default_factory=dict)
    calibration: dict[str, Any] = field(default_factory=dict)
    placed_by: str | None = None
    probes: dict[str, Any] = field(default_factory=dict)

    def file(self, name: str) -> Path:
        """The path of a file that the setup names."""
        return self.folder / os.path.expanduser(name.replace("\\", "/"))  # noqa: PTH111  (never raises)
