"""Bodies from mesh files."""

from cem_fenicsx.io.meshes.eidors import read_eidors_stimulation
from cem_fenicsx.io.meshes.reader import read_mesh, tagged_body

__all__ = ["read_eidors_stimulation", "read_mesh", "tagged_body"]
