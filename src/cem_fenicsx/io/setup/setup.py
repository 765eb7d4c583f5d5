"""A `Setup`, and how it is read from TOML text or by a built-in name."""

from __future__ import annotations

import json
import logging
import os
import re
import tomllib
from dataclasses import asdict, dataclass, replace
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from cem_fenicsx.errors import InputError
from cem_fenicsx.io.setup import bodies
from cem_fenicsx.io.setup.named_files import read_centres
from cem_fenicsx.io.setup.probes import probes_of
from cem_fenicsx.io.setup.schema import advice_on_key, build
from cem_fenicsx.io.setup.tables import TABLES, ProtocolTable, Tables
from cem_fenicsx.io.text import decode, read_bytes
from cem_fenicsx.runtime.limits import MAX_SETUP_FILE_BYTES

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

    def _fingerprint(self, method: object) -> str:
        """A text that is equal for setups that give the same results under a method, wherever their files lie."""
        document: dict[str, Any] = {**self.as_dict(), "source": method}
        # The flat built-in bodies once spelt out the default depth, and the fingerprints of their results must stay.
        if self.folder == _BUILTIN and self.body.shape != "box" and self.body.depth is self.body.height is None:
            document["body"]["depth"] = 1 / self.units.factor("length")
        return json.dumps(document, sort_keys=True)


_log = logging.getLogger(__name__)

_BUILTIN = Path(__file__).parent / "builtin"
# What word processors put in place of plain quotes, spaces and minus signs.
_PLAIN = str.maketrans("“”„‘’\u00a0\u202f−", '"""\'\'  -')
_DEEPEST = 8
_LONG_KEY = re.compile(
    rf"""^[ \t\[]*+(?:(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){{{_DEEPEST + 1}}}""", re.MULTILINE
)
_NESTING = "Write each line as [table] or as key = value."
_SYNTAX_ADVICE = (
    (r"=\s*-?\d+,\d", "Write decimals with a point, and lists in [brackets]."),
    (r"=\s*-?\.\d|\d\.(\s|$)", "Write a digit on both sides of a decimal point."),
    (r"=\s*-?[\d.]+\s*[a-zA-Zµμ]+\s*(#|$)", "Write the number alone, and its unit under [units]."),
    (r'"[^"]*\\', "Write paths with / in place of \\."),
    (r"(?i)=\s*(true|false|yes|no)\b", "Write true or false, in lower case."),
    (r"=\s*[A-Za-z]", 'Put text in "quotes".'),
    (r"", "Write each line as [table] or as key = value, and each key once."),
)


def for_reference(setup: Setup) -> Setup:
    """The setup under which a reference is read: `[data] reference_variable` takes the place of `variable`."""
    return replace(setup, data=replace(setup.data, variable=setup.data.reference_variable or setup.data.variable))


def builtin_names() -> list[str]:
    """The names of the setups that come with the package."""
    return sorted(path.stem for path in _BUILTIN.glob("*.toml"))


def builtin_text(name: str) -> str:
    """The commented setup file of that name."""
    if name not in builtin_names():
        raise InputError(f'No built-in setup is called "{name}". {_advice_on_name(name)}')
    return (_BUILTIN / f"{name}.toml").read_text(encoding="utf-8")


def read_setup(name_or_path: str | os.PathLike[str], *, data: str | os.PathLike[str] | None = None) -> Setup:
    """Read a setup file, or the built-in setup of that name, and check its keys and values.

    Nothing is meshed yet, and of the files that the setup names only one of centres is opened.

    Args:
        name_or_path: The setup.
        data: A data file. One in the unified format of BERT and pyGIMLi places the electrodes, unless the setup does.

    Example:
        >>> setup = cem.read_setup("tank")
        >>> setup.protocol().shape
        (16, 16)
    """
    source, path = os.fspath(name_or_path), Path(name_or_path)
    if not os.path.isfile(path):  # noqa: PTH113  (unlike Path.is_file, it never raises)
        if source.lower() in builtin_names():
            path = _BUILTIN / f"{source.lower()}.toml"
        elif not path.suffix:
            raise InputError(f"{source}: there is no such setup file or built-in. {_advice_on_name(source)}")
    text = decode(read_bytes(path, MAX_SETUP_FILE_BYTES))
    if text is None:
        raise InputError(f"{source}: this is not a text file. `cem-fenicsx setup tank` prints a setup file.")
    document = _parse(text, source)
    _check_depth(document, source)
    document = _fold_keys(document, source)
    version = document.pop("format_version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        newer = isinstance(version, int) and version > FORMAT_VERSION
        raise InputError(
            f"{source}: format_version is {version!r}, but this cem-fenicsx reads version {FORMAT_VERSION}. "
            + ("Upgrade the package." if newer else f"Write format_version = {FORMAT_VERSION}.")
        )
    _check_table_names(document, source)
    electrodes = document.get("electrodes", {})
    listed = electrodes.pop("centres") if isinstance(electrodes.get("centres"), str) else None
    tables: dict[str, Any] = {
        name: build(cls, document.get(name, {}), f"{source}: [{name}]") for name, cls in TABLES.items()
    }
    _warn_of_idle_keys(tables["protocol"], source)
    found = Tables(
        source=source,
        folder=path.absolute().parent,
        protocol_table=tables.pop("protocol"),
        **tables,
        **{name: document.get(name, {}) for name in (*SETTINGS, "probes")},
    )
    if listed is not None:
        electrodes["centres"] = read_centres(listed, found).tolist()
        found = replace(found, electrodes=build(TABLES["electrodes"], electrodes, f"{source}: [electrodes]"))
    if data is not None:
        from cem_fenicsx.io.data.surveyed import with_electrodes_of

        found = with_electrodes_of(Path(data), found)
    setup = Setup(**vars(found))
    if not setup.has_contacts and (setup.contact_impedance or "contacts" in setup.calibration):
        _log.warning(
            "%s: no value depends on the contacts of points or of a tall body, so those have no effect.", source
        )
    return setup


def _warn_of_idle_keys(table: ProtocolTable, source: str) -> None:
    """Name the keys that only shape patterns of the setup's own, if it has none. A file's patterns stay as they are."""
    idle = [key for key in ("measurements", "measurement_pairs", "convention", "separate_rings") if getattr(table, key)]
    idle += ["order"] * (table.order != "fixed")
    if idle and table.patterns is None and table.pairs is None:
        _log.warning("%s: without patterns or pairs, [protocol] %s has no effect.", source, " or ".join(idle))


def _advice_on_name(name: str) -> str:
    close = get_close_matches(name.lower(), builtin_names(), n=1)
    return f'Did you mean "{close[0]}"?' if close else f"The built-ins are {', '.join(builtin_names())}."


def _parse(text: str, source: str) -> dict[str, Any]:
    # The parser's time and memory grow with the square of a dotted key's length.
    if long := _LONG_KEY.search(text):
        number = text.count("\n", 0, long.start()) + 1
        raise InputError(f"{source}: the key in line {number} is nested more than {_DEEPEST} levels deep. {_NESTING}")
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            text = text.translate(_PLAIN)
            return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{source}: a value is nested more than {_DEEPEST} levels deep. {_NESTING}") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = (text.split("\n")[int(place[1]) - 1] if place else text.strip().rpartition("\n")[2]).strip()[:80]
        advice = next(advice for pattern, advice in _SYNTAX_ADVICE if re.search(pattern, line))
        raise InputError(f"{source}: `{line}` is not valid TOML: {error}. {advice}") from None


def _check_depth(document: dict[str, Any], source: str) -> None:
    """Refuse a nesting that no key has, before anything recurses into it."""
    level = list(document.items())
    for _ in range(_DEEPEST):
        nested = [(top, value) for top, value in level if isinstance(value, dict | list)]
        level = [
            (top, item) for top, value in nested for item in (value.values() if isinstance(value, dict) else value)
        ]
    if level:
        raise InputError(f'{source}: "{level[0][0][:40]}" is nested more than {_DEEPEST} levels deep. {_NESTING}')


def _fold_keys(table: dict[str, Any], source: str) -> dict[str, Any]:
    """Keys in lower case, with underscores for hyphens and spaces. The names of probes are the user's own."""
    folded: dict[str, Any] = {}
    for key, value in table.items():
        name = re.sub(r"[-\s]", "_", key.strip().lower())
        if name in folded:
            raise InputError(f'{source}: "{name}" occurs twice, in different spellings. Keep one of them.')
        folded[name] = _fold_keys(value, source) if isinstance(value, dict) and name != "probes" else value
    return folded


def _check_table_names(document: dict[str, Any], source: str) -> None:
    names = [*TABLES, *SETTINGS, "probes"]
    for name, table in document.items():
        if not isinstance(table, dict):
            advice = f"Write [{name}]." if name in names else advice_on_key(name, ["format_version", *names])
            raise InputError(f'{source}: "{name}" stands outside any table. {advice}')
        if name not in names:
            close = get_close_matches(name, names, n=1)
            advice = f"Did you mean [{close[0]}]?" if close else f"The tables are {', '.join(names)}."
            raise InputError(f"{source}: there is no table [{name}]. {advice}")
