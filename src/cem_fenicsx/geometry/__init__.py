"""A body is a mesh with electrodes: shapes, checks, and transfer between meshes."""
