"""A private, silent Gmsh model that leaves a user's own Gmsh session as it was."""

import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from cem_fenicsx.errors import SolverError
from cem_fenicsx.geometry.arrays import Indices
from cem_fenicsx.parallel import Array

# Gmsh keeps its state in globals.
_LOCK = threading.Lock()
_QUIET = {"General.Terminal": 0, "General.NumThreads": 1, "General.AbortOnError": 2}


@contextmanager
def gmsh_model(options: Mapping[str, float]) -> Iterator[Any]:
    """Yield the `gmsh` module with an empty current model and the given numeric options."""
    try:
        import gmsh
    except OSError as error:
        raise SolverError(
            f"Gmsh cannot load a system library ({error}). On Debian or Ubuntu run: apt-get install "
            "libglu1-mesa libgl1 libgomp1 libfontconfig1 libxcursor1 libxft2 libxinerama1"
        ) from error
    with _LOCK, ExitStack() as undo:
        if gmsh.isInitialized():
            undo.callback(gmsh.model.setCurrent, gmsh.model.getCurrent())
        else:
            gmsh.initialize(readConfigFiles=False, interruptible=False)
            undo.callback(gmsh.finalize)
        for name, value in (_QUIET | dict(options)).items():
            undo.callback(gmsh.option.setNumber, name, gmsh.option.getNumber(name))
            gmsh.option.setNumber(name, value)
        gmsh.model.add("cem-fenicsx")
        undo.callback(gmsh.model.remove)
        yield gmsh


def model_nodes(gmsh: Any) -> tuple[Indices, Array]:
    """The rising node tags (n,) of the current model and their coordinates (n, 3)."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    order = np.argsort(tags)
    return tags[order].astype(np.int64), coordinates.reshape(-1, 3)[order]
