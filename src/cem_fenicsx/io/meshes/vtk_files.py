"""Surfaces and meshes without electrodes, in the formats that PyVista reads."""

import io
from pathlib import Path

import numpy as np

from cem_fenicsx.errors import require
from cem_fenicsx.io.meshes import vtk_process
from cem_fenicsx.io.meshes.tagged import PLACING, TaggedMesh
from cem_fenicsx.runtime import children

ENDINGS = (".stl", ".ply", ".obj", ".vtk", ".vtp", ".vtu")


def read_surface(path: Path) -> TaggedMesh:
    """The file's triangles, or those that bound its solid cells, with coincident points joined."""
    # VTK ends its whole process on some damaged files, so it gets one of its own.
    done = children.run_reader(Path(vtk_process.__file__), path.absolute(), path.stat().st_size)
    require(
        done.returncode >= 0 and done.returncode != vtk_process.DAMAGED,
        "The file is damaged or cut short. Save it again from the program that made it.",
    )
    require(
        done.returncode == 0,
        f"PyVista failed on the file ({children.error_line(done)}). Check that PyVista 0.47 or later and VTK work.",
    )
    found = np.load(io.BytesIO(done.stdout))
    require(
        len(found["triangles"]),
        'The file holds no surface, only points or lines. List the corners of an outline under shape = "polygon".',
    )
    fault = f"This format holds no electrodes. Tag them in Gmsh, {PLACING}"
    return TaggedMesh(found["points"].astype(float), found["triangles"].astype(np.int64), {}, fault=fault)
