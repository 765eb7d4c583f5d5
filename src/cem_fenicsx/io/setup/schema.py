"""Dataclasses from the tables of a setup file, checked against their annotations."""

import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import MISSING, asdict, fields, is_dataclass
from difflib import get_close_matches
from types import NoneType, UnionType
from typing import Any, Literal, TypeAliasType, Union, get_args, get_origin, get_type_hints

import numpy as np

from cem_fenicsx.errors import InputError

_WORDS = {float: "a number", int: "a whole number", bool: "true or false", str: "a text in quotes"}


class _MismatchError(Exception):
    pass


def build[T](cls: type[T], table: Mapping[str, Any], where: str, *, others: Mapping[str, type] | None = None) -> T:
    """Make the dataclass `cls` from a table.

    Args:
        cls: Its fields may be float, int, bool, str, `Literal`, tuples and unions of these. A `Literal`
            matches in any letter case. A `ValueError` from its `__post_init__` is reported as bad input.
        table: The keys and values.
        where: Starts each message, as in `"tank.toml: [prior]"`.
        others: The dataclasses of further tables by name, in which a stray key may belong.
            The tables that describe the body and the data are always searched.
    """
    known = _keys(cls)
    for key in table:
        if key not in known:
            raise InputError(f'{where} has no key "{key}". {advice_on_key(key, known, others)}')
    hints = get_type_hints(cls)
    values = {}
    for field in fields(cls):  # type: ignore[arg-type]
        hint = hints[field.name]
        if is_dataclass(hint) and isinstance(table.get(field.name), dict):
            # A table within a table changes the keys that it names, and keeps the defaults of the others.
            usual = asdict(field.default_factory())  # type: ignore[misc, operator]
            given = {key: value for key, value in usual.items() if value is not None} | table[field.name]
            values[field.name] = build(hint, given, f"{where[:-1]}.{field.name}]", others=others)  # type: ignore[arg-type]
        elif field.name in table:
            try:
                values[field.name] = _convert(table[field.name], hint)
            except _MismatchError:
                shown = json.dumps(table[field.name], default=str, ensure_ascii=False)
                shown = shown if len(shown) < 60 else shown[:56] + " ..."
                raise InputError(f"{where} {field.name} must be {_describe(hint)}, not {shown}.") from None
        elif field.init and field.default is MISSING and field.default_factory is MISSING:
            raise InputError(f"{where} lacks the key {field.name}. Add it as {_describe(hint)}.")
    try:
        return cls(**values)
    except ValueError as error:
        raise InputError(f"{where} {error}") from None


def advice_on_key(key: str, known: Iterable[str], others: Mapping[str, type] | None = None) -> str:
    """A sentence on what an unknown key may have meant: one of `known`, or a key of another table."""
    from cem_fenicsx.io.setup.tables import TABLES

    known = list(known)
    homes: dict[str, str] = {}
    for name, cls in {**TABLES, **(others or {})}.items():
        homes = dict.fromkeys(_keys(cls), name) | homes
    if key in homes:
        return f"It belongs under [{homes[key]}]."
    close = get_close_matches(key, known, n=1, cutoff=0.7) or [k for k in known if k in key.split("_")]
    if close:
        return f'Did you mean "{close[0]}"?'
    if close := get_close_matches(key, homes, n=1, cutoff=0.75):
        return f'Did you mean "{close[0]}" under [{homes[close[0]]}]?'
    return f"Choose from {', '.join(known)}."


def _keys(cls: type) -> list[str]:
    return [field.name for field in fields(cls) if field.init]


def _convert(value: Any, hint: Any) -> Any:
    origin, arguments = get_origin(hint), get_args(hint)
    if isinstance(hint, TypeAliasType):
        return _convert(value, hint.__value__)
    if origin in (Union, UnionType):
        for option in arguments:
            try:
                return _convert(value, option)
            except _MismatchError:
                continue
    elif origin is Literal:
        for choice in arguments:
            if _spelling(choice) == _spelling(value):
                return choice
    elif origin is tuple:
        if isinstance(value, list | tuple):
            items = arguments[:1] * len(value) if arguments[-1] is ... else arguments
            if len(items) == len(value):
                return tuple(map(_convert, value, items))
    elif hint in (float, int):
        if isinstance(value, int | float) and not isinstance(value, bool):
            if hint is int and abs(value) < 2**63 and value == int(value):
                return int(value)
            if hint is float and (abs(value) < 1e300 or abs(value) == math.inf):
                return float(value)
    elif isinstance(value, hint):
        return value
    raise _MismatchError


def _spelling(value: Any) -> Any:
    if isinstance(value, str):
        return value.strip().lower().replace("_", "-").replace(" ", "-")
    # True would otherwise equal 1.
    return (value,) if isinstance(value, bool) else value


def _describe(hint: Any) -> str:
    origin, arguments = get_origin(hint), get_args(hint)
    if isinstance(hint, TypeAliasType):
        return _describe(hint.__value__)
    if origin in (Union, UnionType):
        # A file cannot hold an array of NumPy's.
        return " or ".join(_describe(option) for option in arguments if option not in (NoneType, np.ndarray))
    if origin is Literal:
        return " or ".join(json.dumps(choice) for choice in arguments)
    if origin is tuple:
        length = "" if arguments[-1] is ... else f" of {len(arguments)}"
        return f"a list{length} (each {_describe(arguments[0])})"
    return _WORDS.get(hint, getattr(hint, "__name__", str(hint)))
