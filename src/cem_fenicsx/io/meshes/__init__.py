"""Bodies from mesh files."""

from cem_fenicsx.io.meshes.reader import read_mesh, tagged_body

__all__ = ["read_mesh", "tagged_body"]
