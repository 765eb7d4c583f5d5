"""A body is a mesh with electrodes: shapes, checks, and transfer between meshes."""

from cem_fenicsx.geometry.body import Body
from cem_fenicsx.geometry.circular import cylinder, disc
from cem_fenicsx.geometry.polygonal import polygon
from cem_fenicsx.geometry.rectangular import box, plate

__all__ = ["Body", "box", "cylinder", "disc", "plate", "polygon"]
