"""The exceptions that the package raises on purpose."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Bad input. The message names the file or argument, the cause and the remedy."""


class SolverError(RuntimeError):
    """A linear solve or a mesh generation failed."""


def require(condition: object, message: str) -> None:
    """Raise an InputError unless the condition holds."""
    if not condition:
        raise InputError(message)


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the name of a file or table, if any, before the message of an InputError that the block raises."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}" if source else str(error)) from None
