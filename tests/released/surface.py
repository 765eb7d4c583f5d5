"""Describes what a program can rely on: names, arguments, flags, setup keys, and what a sample of calls returns.

Run with a release on PYTHONPATH, it prints that release's record:

    python tests/released/surface.py path/to/its/docs/api.md > tests/released/0.1.0.json
"""

import argparse
import dataclasses
import inspect
import json
import pkgutil
import re
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

import cem_fenicsx as cem
from cem_fenicsx.cli import main
from cem_fenicsx.cli.arguments import parser

SAMPLE = Path(__file__).parents[1] / "io/samples/version_1"
SERIES = SAMPLE.with_name("series_4dcfcf6")
SETUPS = ("kit4", "ktc2023", "act5", "rpi-chest", "tank", "cylinder", "skin", "chest-16", "chest-32")


def documented(page):
    """The dotted names on a page of the API, with the members that it shows."""
    for name, options in re.findall(r"auto\w+:: ([\w.]+).*\n( +:members:.*)?", Path(page).read_text()):
        name = name if "." in name else f"cem_fenicsx.{name}"
        yield name
        listed = re.findall(r"\w+", options.removeprefix("   :members:"))
        every = [member for member in vars(pkgutil.resolve_name(name)) if member[0] != "_"] if options else []
        yield from (f"{name}.{member}" for member in listed or every)


def parameters(name):
    """The name, kind and default of each argument, or None for what is not called."""
    thing = pkgutil.resolve_name(name)
    if not callable(thing) or (isinstance(thing, type) and issubclass(thing, Exception)):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else re.sub(r" at 0x\w+", "", repr(p.default))]
        for p in inspect.signature(thing).parameters.values()
        if p.name[0] != "_"
    ]


def flags():
    commands = next(action for action in parser()._actions if isinstance(action, argparse._SubParsersAction))
    return {
        f"{command} {flag}": {"nargs": action.nargs, "default": repr(action.default), "required": action.required}
        for command, options in commands.choices.items()
        for action in options._actions
        for flag in action.option_strings or [action.dest]
    }


def setup_keys():
    setup = cem.read_setup("kit4")
    return {
        f"{table}.{key.name}": repr(key.default)
        for table in ("body", "electrodes", "mesh", "protocol_table", "units", "data")
        for key in dataclasses.fields(getattr(setup, table))
    }


def _digest(values):
    """A few weighted means, which change with the size, the sign and the order of the values."""
    values = np.nan_to_num(np.ravel(values))
    return [float(values @ np.cos(k * np.arange(values.size) ** 1.5) / values.size) for k in range(4)]


def protocols():
    choices = [{}, {"order": "rotating", "include_driven": False}, {"convention": "pyeit"}, {"convention": "eidors"}]
    made = {f"skip-2 {options}": cem.named_protocol("skip-2", 8, amplitude=2.0, **options) for options in choices}
    for name in ("adjacent", "opposite", "all-against-one", "trigonometric"):
        made[name] = cem.named_protocol(name, 8)
    made["voltage"] = cem.named_protocol("one-at-a-time", 8, drive="voltage")
    made |= {name: protocol for name in SETUPS if (protocol := cem.read_setup(name).protocol())}
    return {name: [*p.shape, *_digest(p.patterns), *_digest(p.measurements)] for name, p in made.items()}


@cache
def forward_data():
    square = [(0, 0), (0.2, 0), (0.2, 0.1), (0, 0.1)]
    bodies = {
        "disc": cem.disc(0.1, electrodes=4, electrode_width=0.03, depth=0.05, first_angle=30, clockwise=True),
        "polygon": cem.polygon(square, electrodes=4, electrode_width=0.02),
        "cylinder": cem.cylinder(0.1, 0.1, electrodes=4, electrode_width=0.05, electrode_height=0.04, mesh_size=0.05),
    }
    found = {}
    for name, body in bodies.items():
        model = cem.ForwardModel(body, cem.named_protocol("adjacent", 4, amplitude=1e-3), 1e-3)
        found[name] = [*model.solve(0.5)[0], model.electrode_areas[0]]
    return found


@cache
def command():
    """The files and keys that `reconstruct` writes under each prior, and where and how strong the object comes out."""
    found = {}
    for kind in ("few-objects", "total-variation", "matern"):
        with tempfile.TemporaryDirectory() as folder:
            setup = Path(folder, "setup.toml")
            setup.write_text((SAMPLE / "setup.toml").read_text().replace("total-variation", kind))
            options = ["--setup", str(setup), "--out", folder, "--segment", "--no-pictures"]
            status = main(["reconstruct", str(SAMPLE / "frame.npz"), *options])
            result = cem.load_result(Path(folder, "frame"))
            loss = np.maximum(1 - result.conductivity.x.array / result.background, 0) ** 2
            centre = loss @ result.conductivity.function_space.tabulate_dof_coordinates()[:, :2] / loss.sum()
            found[kind] = {
                "status": status,
                "files": sorted(path.name for path in Path(folder, "frame").iterdir()),
                "keys": {key: type(value).__name__ for key, value in result.summary.items()},
                "numbers": [result.background, *centre, float(np.sqrt(loss.mean()))],
            }
    return found


def _contents(folder):
    """The columns of each table in a folder, and the names in each file of arrays but for those of alternatives."""
    found = {path.name: path.read_text().partition("\n")[0].split(",") for path in sorted(folder.glob("*.csv"))}
    for path in sorted(folder.glob("*.npz")):
        with np.load(path) as arrays:
            found[path.name] = sorted(name for name in arrays.files if not name.startswith("alternative"))
    return found


def written():
    """The files, keys, columns and arrays that each command writes under the default prior."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, frame, found = Path(scratch), SAMPLE / "frame.npz", {}
        setup, water, breaths = folder / "setup.toml", folder / "water.npz", folder / "breaths.npy"
        setup.write_text((SAMPLE / "setup.toml").read_text().replace("total-variation", "auto"))
        assert main(["simulate", "--setup", str(setup), "--conductivity", "0.02", "--out", str(water)]) == 0
        rest, full = (cem.read_data(path, cem.read_setup(setup)).frames[0] for path in (water, frame))
        np.save(breaths, rest + 0.2 * np.sin(np.pi * np.arange(200) / 40)[:, None, None] ** 2 * (full - rest))
        stream = [SERIES / "frames.npy", "--reference", SERIES / "water.npy"]
        for name, (command, given, *arguments) in {
            "reconstruct": ["reconstruct", setup, frame, "--no-pictures"],
            "monitor": ["monitor", setup, frame, "--reference", water],
            "sweep": ["sweep", setup, frame, water, "--frequencies", 1000, 2000, "--no-pictures"],
            "breaths": ["monitor", SERIES / "setup.toml", breaths],
            "series": ["reconstruct", SERIES / "setup.toml", *stream, "--no-pictures"],
            "live": ["live", SERIES / "setup.toml", *stream, "--wait", 0.1],
        }.items():
            status = main([command, *map(str, [*arguments, "--setup", given, "--out", folder / name])])
            (summary,) = (folder / name).glob("*/summary.json")
            found[name] = {
                "status": status,
                "files": sorted(path.name for path in summary.parent.iterdir()),
                "keys": {key: type(value).__name__ for key, value in json.loads(summary.read_text()).items()},
                "contents": _contents(summary.parent),
            }
    # These tell how the last frame happened to be solved, which no program can rely on.
    for key in ("carried", "pixels"):
        found["series"]["keys"].pop(key, None)
    return found


if __name__ == "__main__":
    stdout, sys.stdout = sys.stdout, sys.stderr
    record = {"names": {name: parameters(name) for name in documented(sys.argv[1])}}
    record |= {part.__name__: part() for part in (flags, setup_keys, protocols, forward_data, command, written)}
    lines = (
        f' "{part}": {{\n' + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items()) + "\n }"
        for part, entries in record.items()
    )
    print("{\n" + ",\n".join(lines) + "\n}", file=stdout)
