"""Keeps the meshes that Gmsh has made, so that the next run on the same body starts sooner."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from cem_fenicsx.arrays import MeshArrays

# Beyond this total, the meshes that were used longest ago are removed.
_MOST_BYTES = 2**28


def kept_mesh(gmsh: Any, settings: object, make: Callable[[], MeshArrays]) -> MeshArrays:
    """The mesh of Gmsh's present geometry under these settings: a stored one, or else what `make` returns.

    A cache that is damaged or cannot be written only costs the time of meshing.
    """
    path = None
    with suppress(OSError, RuntimeError, ValueError, KeyError, EOFError, BadZipFile):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "cem-fenicsx", "meshes")
        path = folder / f"{_key(gmsh, settings)}.npz"
        with path.open("rb") as file, np.load(file) as stored:
            mesh = MeshArrays(*(stored[field.name] for field in fields(MeshArrays)))
        with suppress(OSError):
            path.touch()
        return mesh
    mesh = make()
    if path:
        with suppress(OSError):
            _store(mesh, path)
    return mesh


def _key(gmsh: Any, settings: object) -> str:
    """A hash of all that a mesh depends on: the geometry, Gmsh and its options, the settings, and the code here."""
    # The file of the geometry lacks Gmsh's tags, by which the settings name the electrodes.
    model = gmsh.model
    places = [(part, model.getBoundingBox(*part), model.occ.getCenterOfMass(*part)) for part in model.getEntities()]
    digest = hashlib.sha256(repr((settings, places, gmsh.__version__)).encode())
    with tempfile.TemporaryDirectory() as scratch:
        for name in ("body.brep", "gmsh.opt"):
            try:
                gmsh.write(str(Path(scratch, name)))
            except Exception as error:  # Gmsh raises nothing more specific.
                raise OSError(error) from error
            digest.update(Path(scratch, name).read_bytes())
    for name in ("mesher.py", "sizes.py"):
        digest.update(Path(__file__).with_name(name).read_bytes())
    return digest.hexdigest()[:32]


def _store(mesh: MeshArrays, path: Path) -> None:
    """Write the file whole or not at all, and make room for it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        np.savez(Path(scratch, path.name), **{field.name: getattr(mesh, field.name) for field in fields(mesh)})
        Path(scratch, path.name).replace(path)
    total = 0
    for status, other in sorted(((p.stat(), p) for p in path.parent.glob("*.npz")), key=lambda e: -e[0].st_mtime):
        total += status.st_size
        if total > _MOST_BYTES:
            other.unlink()
