"""The jobs of `large`: `python -m speed.jobs NAME '[arguments]'` prints figures as JSON.

They use only the public interface, so that they also run on an older checkout. Simulated data are kept in `folder`.
"""

import json
import resource
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
from threadpoolctl import threadpool_limits

import cem_fenicsx as cem
from accuracy import tanks
from paper import scenes
from speed.timing import command, paper_case, timed

COMM = MPI.COMM_WORLD
# The frames after the second make up one whole run of those that follow each other's outlines.
SERIES_FRAMES = 18


def image_error(conductivity, truth):
    """The norm of the error of log σ at the nodes, over that of the true log σ about its median."""
    space = conductivity.function_space
    owned = space.dofmap.index_map.size_local
    own = np.log([conductivity.x.array[:owned], truth(space.tabulate_dof_coordinates()[:owned])])
    found, true = np.hstack(space.mesh.comm.allgather(own))
    return f"{np.linalg.norm(found - true) / np.linalg.norm(true - np.median(true)):.3f}"


def reconstruction(model, truth, *frames, **settings):
    clocks, result = timed(lambda: cem.reconstruct(model, *frames, **settings))
    sizes = result.summary["model"]
    return clocks | {
        "error": image_error(result.conductivity, truth) + ("" if result.converged else ", not converged"),
        "note": f"{sizes['potential_dofs']:,} dofs, {sizes['conductivity_dofs']:,} nodes, "
        f"{len(result.objective) - 1} iterations to {result.objective[-1]:.6g}",
    }


def simulate(folder, number, size):
    scene = paper_case(number, size, folder)[1]
    return timed(lambda: scene.frames)[0] | {"note": f"{scene.simulated_dofs:,} dofs"}


def mesh_and_solve(folder):
    """The simulation of Case 6, done anew. Its data are kept for `case`, if there are none yet."""
    with tempfile.TemporaryDirectory(dir=folder) as own:
        figures = simulate(COMM.bcast(own), 6, "full")
        for path in Path(own).iterdir():
            if not (folder / path.name).exists():
                path.rename(folder / path.name)
    return figures


def changed_conductivity(folder):
    """The mean of the solves along a Gauss–Newton path, on which each step goes 3/4 of the way to the ball."""
    model = paper_case(6, "full", folder)[1].model
    first = timed(lambda: model.solve(scenes.WATER))[0]
    path = [
        scenes.interpolated(model.conductivity_space, lambda x, w=0.25**k: w * scenes.WATER + (1 - w) * scenes.ball(x))
        for k in range(1, 5)
    ]
    clocks, data = timed(lambda: [model.solve(conductivity) for conductivity in path])
    note = f"the first solve {first['wall']:.1f} s; norm of the data {np.linalg.norm(data):.10g}"
    return {name: seconds / len(path) for name, seconds in clocks.items()} | {"note": note}


def case(folder, number):
    prior, scene = paper_case(number, "full", folder)
    return reconstruction(scene.model, scene.source.target, *scene.frames, prior=prior, **scene.settings)


def cylinder(folder):
    """Case 6 in the built-in setup with a finer mesh, under `FewObjects` and the default noise and calibration."""
    (folder / "cylinder.toml").write_text(f"{command('setup', 'cylinder')}\n[mesh]\nsize = 0.0133\n")
    setup, frames = cem.read_setup(folder / "cylinder.toml"), paper_case(6, "quick", folder)[1].frames
    model = cem.ForwardModel(setup.build_body(), setup.protocol(), setup.contact_impedance)
    return reconstruction(model, scenes.ball, *frames, prior=cem.FewObjects())


def _rod(centre, water=1.0):
    return lambda x: water * np.where(np.hypot(*(x[:, :2] - centre).T) < 0.02, 0.05, 1.0)


def _simulated(store, build_body, protocol, targets):
    if not store.exists():
        model = cem.ForwardModel(build_body(), protocol)
        frames = np.array([model.solve(scenes.interpolated(model.conductivity_space, target)) for target in targets])
        np.save(store, frames * np.random.default_rng(0).normal(1, 1e-3, frames.shape))
    return np.load(store)


def disc(folder, electrodes, fineness):
    """A rod, on `fineness` times the default number of nodes."""
    shape = {"radius": 0.1, "electrodes": electrodes, "electrode_width": 0.3 / electrodes}
    protocol, rod = cem.named_protocol("adjacent", electrodes), _rod((0.04, 0.02))
    frames = _simulated(
        folder / f"disc{electrodes}.npy",
        lambda: cem.disc(**shape, mesh_size=0.003, conductivity_size=0),
        protocol,
        [rod, lambda x: np.ones(len(x))],
    )
    model = cem.ForwardModel(cem.disc(**shape, conductivity_size=0.0039 / fineness**0.5), protocol)
    return reconstruction(model, rod, *frames, prior=cem.FewObjects())


def _reconstruct(setup, data, reference, out, *flags):
    return timed(
        lambda: command("reconstruct", data, "--reference", reference, "--setup", setup, "--out", out, *flags)
    )[0]


def _setup(name, prior, out):
    """A built-in setup, or a copy of it that names a prior."""
    if prior is None:
        return name
    (out / "setup.toml").write_text(f'{command("setup", name)}\n[prior]\nkind = "{prior}"\n')
    return out / "setup.toml"


def instrument(folder, data, name, prior):
    """The command with its pictures, and the distance of the objects found from their places."""
    files = {
        "kit4": ("datamat_5_2.mat", "datamat_1_0.mat"),
        "act5": ("ACT5_05282021_100_1targ_opt_gr.mat", "ACT5_05282021_100_saline_opt_gr.mat"),
    }
    target, water = (Path(data, name, file) for file in files[name])
    with tempfile.TemporaryDirectory(dir=folder) as out:
        clocks = _reconstruct(_setup(name, prior, Path(out)), target, water, out)
        result = cem.load_result(Path(out, target.stem))
    if name == "kit4":
        distance = tanks.worst_distance(result, "5_2")
    else:
        points, values = tanks.nodal(result)
        contrast = 1 - 2 / (1 + values / result.background)
        distance = np.linalg.norm(points[contrast > contrast.max() / 2].mean(axis=0) - tanks.ACT5_SPHERE)
    stages = ", ".join(f"{stage} {seconds:.1f} s" for stage, seconds in result.summary["seconds"].items())
    return clocks | {"error": f"{1e3 * distance:.0f} mm", "note": stages}


def series(folder, prior):
    """What each further frame adds to the command, for a rod that moves 2 mm a frame in the KIT4 tank."""
    rods = [_rod((0.04 + 0.002 * k, 0.03), 0.02) for k in range(SERIES_FRAMES)]
    shape = {"electrodes": 16, "electrode_width": 0.025, "depth": 0.07, "first_angle": 90, "clockwise": True}
    water, *frames = _simulated(
        folder / "series.npy",
        lambda: cem.disc(0.14, **shape, mesh_size=0.003, conductivity_size=0),
        cem.read_setup("kit4").protocol(),
        [lambda x: np.full(len(x), 0.02), *rods],
    )
    with tempfile.TemporaryDirectory(dir=folder) as name:
        out, clocks = Path(name), []
        np.save(out / "water.npy", water)
        for count in (2, SERIES_FRAMES):
            np.save(data := out / f"rod{count}.npy", frames[:count])
            clocks.append(_reconstruct(_setup("kit4", prior, out), data, out / "water.npy", out, "--no-pictures"))
        error = image_error(cem.load_result(out / data.stem).conductivity, rods[-1])
    return {name: (clocks[1][name] - clocks[0][name]) / (SERIES_FRAMES - 2) for name in clocks[0]} | {"error": error}


if __name__ == "__main__":
    folder, *arguments = json.loads(sys.argv[2])
    with threadpool_limits(limits=1, user_api="blas"):
        figures = globals()[sys.argv[1]](Path(folder), *arguments)
    # A job that runs a command stands for that command's memory. Otherwise its children only compile or mesh.
    peak = resource.getrusage(
        resource.RUSAGE_CHILDREN if sys.argv[1] in ("instrument", "series") else resource.RUSAGE_SELF
    )
    figures["gib"] = COMM.allreduce(peak.ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20), op=MPI.MAX)
    figures["cpu"] = COMM.allreduce(figures["cpu"])
    if COMM.rank == 0:
        print(json.dumps(figures))
