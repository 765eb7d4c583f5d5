"""From TOML text, or a built-in name, to a `Setup`."""

import logging
import os
import re
import tomllib
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from cem_fenicsx.errors import InputError
from cem_fenicsx.io.setup.named_files import read_centres
from cem_fenicsx.io.setup.schema import advice_on_key, build
from cem_fenicsx.io.setup.setup import FORMAT_VERSION, SETTINGS, Setup
from cem_fenicsx.io.setup.tables import TABLES, Tables
from cem_fenicsx.io.setup.tables.protocol import ProtocolTable
from cem_fenicsx.io.text import decode, read_bytes
from cem_fenicsx.runtime.limits import MAX_SETUP_FILE_BYTES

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
        from cem_fenicsx.io.setup.surveyed import with_electrodes_of

        found = with_electrodes_of(Path(data), found)
    setup = Setup(**vars(found))
    if not setup.has_contacts and (setup.contact_impedance or "contacts" in setup.calibration):
        _log.warning(
            "%s: no value depends on the contacts of points or of a tall body, so those have no effect.", source
        )
    return setup


def _warn_of_idle_keys(table: ProtocolTable, source: str) -> None:
    """Name the keys that only shape patterns of the setup's own, if it has none. A file's patterns stay as they are."""
    idle = [key for key in ("measurements", "measurement_pairs", "convention") if getattr(table, key)]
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
