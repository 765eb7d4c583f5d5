"""Checks of values that all tables of a setup file share."""

import math
from dataclasses import fields
from typing import Any

from cem_fenicsx.errors import InputError

type Numbers = tuple[float, ...]


def _leaves(value: Any) -> list[Any]:
    if isinstance(value, tuple):
        return [leaf for item in value for leaf in _leaves(item)]
    return [] if value is None else [value]


def check_numbers(table: Any, *, positive: tuple[str, ...]) -> None:
    """Refuse empty lists, numbers that are not finite, and values of the keys `positive` that are not positive."""
    for key in fields(table):
        if getattr(table, key.name) == () and key.default != ():
            raise InputError(f"{key.name} is an empty list. Fill it in, or remove the line.")
        for value in _leaves(getattr(table, key.name)):
            if isinstance(value, float) and not math.isfinite(value):
                raise InputError(f"{key.name} must be finite, not {value}.")
            if key.name in positive and not isinstance(value, str) and value <= 0:
                raise InputError(f"{key.name} must be positive, not {value:g}.")


def refuse_both(table: Any, first: str, second: str) -> None:
    """Refuse a table that sets two keys which exclude each other."""
    if getattr(table, first) is not None and getattr(table, second) is not None:
        raise InputError(f"has both {first} and {second}. Keep one of them.")
