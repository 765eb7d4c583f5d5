"""The body that the tables `[body]`, `[electrodes]` and `[mesh]` describe."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, replace
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np

from cem_fenicsx.errors import InputError, SolverError, naming, require
from cem_fenicsx.io.setup.tables import Tables

if TYPE_CHECKING:
    from cem_fenicsx.geometry.body import Body
    from cem_fenicsx.io.setup.tables import Tables

_SIZES = "mesh.size mesh.edge_size mesh.conductivity_size"
_NUMBERING = "electrodes.first_angle electrodes.clockwise"
_RING = f"{_NUMBERING} electrodes.angles"
_EXTRUDED = "electrodes.height electrodes.ring_heights mesh.planar_conductivity"
_PLACED = f"body.depth body.height electrodes.centres {_NUMBERING} {_EXTRUDED} {_SIZES}"
# The keys that each shape needs, and those that it may have. A mesh file with a width is bare.
_KEYS = {
    "disc": (
        "body.radius electrodes.width",
        f"body.depth body.height electrodes.height electrodes.centres {_RING} {_SIZES}",
    ),
    "cylinder": ("body.radius body.height electrodes.width", f"electrodes.centres {_RING} {_EXTRUDED} {_SIZES}"),
    "box": ("body.size electrodes.centres electrodes.width", f"electrodes.height {_SIZES}"),
    "polygon": ("body.outline electrodes.width", f"body.holes {_PLACED}"),
    "plate": ("body.size electrodes.centres electrodes.sizes", f"body.depth {_SIZES}"),
    "mesh file": ("body.mesh", "body.model body.depth body.height electrodes.tags"),
    "bare mesh": ("body.mesh electrodes.width", f"body.model {_PLACED}"),
}
_ALWAYS = (
    "body.shape body.conductivity body.anisotropy "
    "electrodes.count electrodes.contact_impedance electrodes.dead mesh.degree"
)
_NOT_LENGTHS = f"body.model electrodes.tags mesh.planar_conductivity {_RING}"
# The arguments whose names differ from their keys.
_ARGUMENTS = {
    "electrodes.width": "electrode_width",
    "electrodes.height": "electrode_height",
    "electrodes.centres": "electrode_centres",
    "electrodes.sizes": "electrode_sizes",
    "electrodes.tags": "electrode_tags",
    "mesh.size": "mesh_size",
}
_KEY_OF_ARGUMENT = {
    _ARGUMENTS.get(key, key.partition(".")[2]): key for keys in _KEYS.values() for key in " ".join(keys).split()
}
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?"
# One length or a point, followed by its unit.
_LENGTHS = re.compile(rf"(?<![\w.])({_NUMBER}|\((?:{_NUMBER}, )+{_NUMBER}\)) m\b")


def check_keys(setup: Tables, *, complete: bool = False) -> None:
    """Refuse a setup that lacks a key that its shape needs, or has one that the shape would ignore.

    Unless it must be `complete`, a polygon without an outline may wait for the electrodes of a data file.
    """
    kind = setup.body.shape or ("mesh file" if setup.electrodes.width is None else "bare mesh")
    needed, optional = (keys.split() for keys in _KEYS[kind])
    shape = "a mesh file on which electrodes are placed" if kind == "bare mesh" else f"a {kind}"
    given = _given(setup)
    if kind in ("disc", "mesh file") and setup.body.height not in (None, "tall"):
        raise InputError(f'{setup.source}: [body] height does not apply to {shape}, unless it is "tall".')
    for key in given:
        if key not in needed + optional:
            takes = ", ".join(map(shown, [*needed, "electrodes.count", *optional]))
            placing = " With [electrodes] width, new electrodes are placed on its shape." * (kind == "mesh file")
            raise InputError(f"{setup.source}: {shown(key)} does not apply to {shape}, which takes {takes}.{placing}")
    if kind == "polygon" and setup.body.outline is None:
        require(
            not complete,
            f"{setup.source}: a polygon needs [body] outline. Add that line, or use a data file that brings its "
            "electrodes, in Python as read_setup(setup, data=file).",
        )
        return
    if kind != "mesh file" and setup.electrodes.total is None:
        needed.append("electrodes.count")
    for key in needed:
        if key not in given:
            raise InputError(f"{setup.source}: {shape} needs {shown(key)}. Add that line.")


def build_body(setup: Tables, comm: MPI.Intracomm) -> Body:
    """Call the shape's function, or the mesh reader, with the setup's values in SI units."""
    from cem_fenicsx.forward.memory import least_bytes
    from cem_fenicsx.geometry.sizes import planning
    from cem_fenicsx.io.setup.named_files import read_outline
    from cem_fenicsx.runtime.parallel import on_root

    check_keys(setup, complete=True)
    metres, named = setup.units.factor("length"), setup.body.outline
    outline = {"body.outline": on_root(comm, partial(read_outline, named, setup))} if isinstance(named, str) else {}
    arguments: dict[str, Any] = {
        _ARGUMENTS.get(key, key.partition(".")[2]): (value if key in _NOT_LENGTHS.split() else _scaled(value, metres))
        for key, value in (_given(setup) | outline).items()
        if key != "body.mesh"
    }
    electrodes = setup.electrodes
    if electrodes.width is not None and electrodes.count and not (electrodes.centres or electrodes.angles):
        arguments["electrodes"] = electrodes.count // electrodes.rings
    model_bytes = partial(least_bytes, degree=setup.mesh.degree, electrodes=electrodes.total or 0)
    with in_own_words(setup, _KEY_OF_ARGUMENT), planning(model_bytes):
        if setup.body.mesh is not None:
            from cem_fenicsx.io.meshes import read_mesh

            body = read_mesh(setup.file(setup.body.mesh), scale=metres, comm=comm, **arguments)
        else:
            body = getattr(import_module("cem_fenicsx"), str(setup.body.shape))(comm=comm, **arguments)
    if setup.electrodes.total not in (None, body.electrode_count):
        raise InputError(
            f"{setup.source}: [electrodes] count is {setup.electrodes.total}, but the mesh has "
            f"{body.electrode_count}. Correct the line, or remove it."
        )
    if setup.body.anisotropy is None:
        return body
    with naming(setup.source):
        return replace(body, anisotropy=np.array(setup.body.anisotropy))


def _given(setup: Tables) -> dict[str, Any]:
    values = {
        f"{name}.{field.name}": getattr(getattr(setup, name), field.name)
        for name in ("body", "electrodes", "mesh")
        for field in fields(getattr(setup, name))
    }
    return {key: value for key, value in values.items() if value is not None and key not in _ALWAYS.split()}


def _scaled(value: Any, factor: float) -> Any:
    if isinstance(value, str):
        return value
    return tuple(_scaled(item, factor) for item in value) if isinstance(value, tuple) else value * factor


def shown(key: str) -> str:
    """A key such as `mesh.size` as a setup file writes it."""
    return "[{}] {}".format(*key.split("."))


@contextmanager
def in_own_words(setup: Tables, keys: Mapping[str, str]) -> Iterator[None]:
    """Reword what the block raises. `keys` gives the setup's key for the name of each argument."""
    try:
        yield
    except (InputError, SolverError) as error:
        # The name of a file stays as it is.
        file = f"{setup.file(setup.body.mesh)}: " if setup.body.mesh else ""
        source = file if file and str(error).startswith(file) else f"{setup.source}: "
        raise type(error)(source + _reworded(str(error).removeprefix(source), setup, keys)) from None


def _reworded(message: str, setup: Tables, keys: Mapping[str, str]) -> str:
    # Only names with an underscore are sure not to be plain words.
    message = re.sub(r"(?<![\w/.])[a-z]+_[a-z]+\b", lambda m: shown(keys[m[0]]) if m[0] in keys else m[0], message)
    unit, metres = (setup.units.length or "m").strip().lower(), setup.units.factor("length")
    message = _LENGTHS.sub(lambda m: re.sub(_NUMBER, lambda n: f"{float(n[0]) / metres:g}", m[1]) + f" {unit}", message)
    return re.sub(r"\bin m\b", "in inches" if unit == "in" else f"in {unit}", message)
