"""Surfaces and meshes without electrodes, in the formats that PyVista reads."""

import io
import subprocess
import sys
from pathlib import Path

import numpy as np

from cem_fenicsx.errors import require
from cem_fenicsx.io.meshes.tagged import PLACING, TaggedMesh

ENDINGS = (".stl", ".ply", ".obj", ".vtk", ".vtp", ".vtu")


def read_surface(path: Path) -> TaggedMesh:
    """The file's triangles, or those that bound its solid cells, with coincident points joined."""
    # VTK ends its whole process on some damaged files, so it gets one of its own.
    command = [sys.executable, "-P", Path(__file__).with_name("vtk_process.py"), path.absolute()]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False)  # type: ignore[arg-type]
    require(done.returncode == 0, "The file is damaged or cut short. Save it again from the program that made it.")
    found = np.load(io.BytesIO(done.stdout))
    require(
        len(found["triangles"]),
        'The file holds no surface, only points or lines. List the corners of an outline under shape = "polygon".',
    )
    fault = f"This format holds no electrodes. Tag them in Gmsh, {PLACING}"
    return TaggedMesh(found["points"].astype(float), found["triangles"].astype(np.int64), {}, fault=fault)
