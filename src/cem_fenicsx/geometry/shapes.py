"""The built-in shapes."""

from cem_fenicsx.geometry.circular import cylinder, disc

__all__ = ["cylinder", "disc"]
