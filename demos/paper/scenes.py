"""The paper's bodies and targets, with data that are simulated on a finer mesh or measured."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import cem_fenicsx as cem

WATER, PLASTIC, METAL = 0.028, 1e-3, 0.28
NOISE = 0.005
DEVIATION, LENGTH = 0.006, 0.035
_METRES = {"m": 1.0, "cm": 0.01}

type Target = Callable[[np.ndarray], np.ndarray]

# Cell sizes in m (far from electrodes, at their edges, of the conductivity): to invert, and to simulate.
MESHES = {
    "tank": {
        "tiny": ((0.025, 0.002, 0.018), (0.008, 0.001, 0)),
        "quick": ((0.009, 0.0004, 0.0072), (0.002, 0.0001, 0)),
        "full": ((0.007, 0.001, 0.0072), (0.0025, 0.0003, 0.0015)),
    },
    "skin": {
        "tiny": ((0.03, 0.015, 0), (0.005, 0.004, 0)),
        "quick": ((0.013, 0.01, 0), (0.002, 0.001, 0)),
        "full": ((0.009, 0.007, 0), (0.001, 0.0005, 0)),
    },
    "cylinder": {
        "tiny": ((0.05, 0.02, 0.04), (0.025, 0.015, 0)),
        "quick": ((0.04, 0.012, 0.022), (0.016, 0.01, 0)),
        "full": ((0.0095, 0.0055, 0.009), (0.0039, 0.003, 0)),
    },
    "kit4": {"tiny": ((0.025, 0.005, 0.018),), "quick": ((0.009, 0.001, 0.0084),), "full": ((None,) * 3,)},
}


def waves(length: float, seed: int) -> Target:
    """A draw of unit variance with the correlation exp(−|χ − χ′|²/(2 length²)), as a sum of random waves."""
    random = np.random.default_rng(seed)
    numbers, phases = random.normal(0, 1 / length, (400, 2)), random.uniform(0, 2 * np.pi, 400)
    return lambda x: sum(np.cos(x[:, :2] @ k + p) for k, p in zip(numbers, phases, strict=True)) / np.sqrt(200)


def smooth(x):
    return WATER + DEVIATION * waves(LENGTH, seed=1)(x)


def circle(x):
    return np.where(np.hypot(x[:, 0] - 0.04, x[:, 1] - 0.03) < 0.02, PLASTIC, WATER)


def square_and_circle(x):
    resistive = np.where(np.abs(x[:, :2] - (-0.04, 0.03)).max(axis=1) < 0.025, PLASTIC, WATER)
    return np.where(np.hypot(x[:, 0] - 0.045, x[:, 1] + 0.035) < 0.022, METAL, resistive)


def ball(x):
    return np.where(np.linalg.norm(x - (0.055, 0.02, 0.15), axis=1) < 0.045, PLASTIC, WATER)


def paint(x):
    """The sheet conductance of an uneven layer."""
    return WATER * np.exp(0.15 * waves(0.08, seed=2)(x))


def cracks(*lines: list[tuple[float, float]]) -> Target:
    """Paint that is cut, 8 mm wide, along some polylines."""

    def target(x):
        values = paint(x)
        for line in np.array(lines):
            for start, step in zip(line[:-1], np.diff(line, axis=0), strict=True):
                along = np.clip((x[:, :2] - start) @ step / (step @ step), 0, 1)
                values[np.linalg.norm(x[:, :2] - start - along[:, None] * step, axis=1) < 0.004] = PLASTIC
        return values

    return target


def interpolated(space: fem.FunctionSpace, target: Target) -> fem.Function:
    function = fem.Function(space)
    function.x.array[:] = target(space.tabulate_dof_coordinates())
    return function


def finely_drawn(space: fem.FunctionSpace, target: Target) -> fem.Function:
    """The target on a refinement of the space's mesh, for its picture."""
    domain = space.mesh
    for _ in range(4 - domain.topology.dim):
        domain.topology.create_entities(1)
        domain = mesh.refine(domain)[0]
    return interpolated(fem.functionspace(domain, ("Lagrange", 1)), target)


@dataclass(frozen=True)
class Source:
    """A built-in setup with a target to simulate and perhaps its intact state, or with a measured file."""

    setup: str
    target: Target | None = None
    intact: Target | None = None
    file: str | None = None


class Scene:
    """A source at one size. Simulated data are kept in `store`."""

    def __init__(self, source: Source, size: str, store: Path, measurements: Path | None = None) -> None:
        self.source, self._size, self._store, self._measurements = source, size, store, measurements
        self._setup = cem.read_setup(source.setup)

    def _model(self, sizes: tuple, protocol: cem.Protocol) -> cem.ForwardModel:
        setup, unit = self._setup, _METRES[self._setup.units.length or "m"]
        far, edge, conductivity = (size and size / unit for size in sizes)
        cells = replace(setup.mesh, size=far, edge_size=edge, conductivity_size=conductivity)
        body = setup.body
        if self._size == "full" and self.source.setup == "tank":
            body = replace(body, shape="cylinder", height=body.depth, depth=None)
            cells = replace(cells, planar_conductivity=True)
        return cem.ForwardModel(replace(setup, body=body, mesh=cells).build_body(), protocol, setup.contact_impedance)

    @cached_property
    def model(self) -> cem.ForwardModel:
        """The model that inverts."""
        protocol = self._read(self.source.file).protocol if self.source.file else self._setup.protocol()
        return self._model(MESHES[self.source.setup][self._size][0], protocol)

    def _read(self, name: str):
        return cem.read_data(self._measurements / name, self._setup)

    @cached_property
    def frames(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The data, and the reference if there is one."""
        if self.source.file:
            return self._read(self.source.file).frames[0], self._read("datamat_1_0.mat").frames[0]
        if not MPI.COMM_WORLD.bcast(self._store.exists()):
            self._simulate()
        with np.load(self._store) as stored:
            return stored["frames"][0], stored["frames"][1] if self.source.intact else None

    @property
    def simulated_dofs(self) -> int:
        """Those of the potential that gave `frames`."""
        with np.load(self._store) as stored:
            return int(stored["dofs"])

    def _simulate(self) -> None:
        fine = self._model(MESHES[self.source.setup][self._size][1], self._setup.protocol())
        targets = filter(None, (self.source.target, self.source.intact))
        frames = np.array([fine.solve(interpolated(fine.conductivity_space, target)) for target in targets])
        frames *= np.random.default_rng(0).normal(1, NOISE, frames.shape)
        if fine.comm.rank == 0:
            self._store.parent.mkdir(parents=True, exist_ok=True)
            unfinished = self._store.with_name("unfinished.npz")
            np.savez(unfinished, frames=frames, dofs=fine.potential_space.dofmap.index_map.size_global)
            unfinished.replace(self._store)
        fine.comm.barrier()

    @property
    def settings(self) -> dict:
        """Least squares with the simulation's noise. Where a reference corrects the model, its error adds to that."""
        measured, (data, reference) = self.source.file is not None, self.frames
        levels = (
            {"relative": NOISE} if reference is None else {"relative": 0.02, "absolute": 0.01 * np.median(abs(data))}
        )
        return {
            "noise": cem.Noise(**levels, model_error=0.0, loss="squares"),
            "calibration": cem.Calibration(
                contacts="homogeneous" if measured else "fixed",
                correction="ratio" if self.source.intact else "difference",
                electrodes="fixed",
                background="uniform",
            ),
        }

    def truth(self, background: float) -> Target | None:
        """What the image should show. The correction divides the uneven paint out of it."""
        target, intact = self.source.target, self.source.intact
        return target if intact is None else lambda x: background * target(x) / intact(x)
