"""Bodies from mesh files."""

from cem_fenicsx.io.meshes.reader import read_mesh

__all__ = ["read_mesh"]
