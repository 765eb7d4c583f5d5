"""The exceptions that the package raises on purpose."""


class InputError(ValueError):
    """Bad input. The message names the file or argument, the cause and the remedy."""


class SolverError(RuntimeError):
    """A linear solve or a mesh generation failed."""


def require(condition: object, message: str) -> None:
    """Raise an InputError unless the condition holds."""
    if not condition:
        raise InputError(message)
