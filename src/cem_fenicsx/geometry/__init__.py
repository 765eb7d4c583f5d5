"""A body is a mesh with electrodes: shapes, checks, and transfer between meshes."""

import lazy_loader

# Names load on first use, so that the process that draws can use `facets` without DOLFINx.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
