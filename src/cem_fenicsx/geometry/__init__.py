"""A body is a mesh with electrodes: shapes, checks, and transfer between meshes."""

from cem_fenicsx.geometry.body import Body
from cem_fenicsx.geometry.shapes import cylinder, disc

__all__ = ["Body", "cylinder", "disc"]
