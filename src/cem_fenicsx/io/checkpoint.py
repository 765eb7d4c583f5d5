"""A solver's state in one file that does not depend on the number of ranks.

It is saved as `checkpoint.npz` after every outer iteration. It holds `format_version`, a JSON `header` with the history
and the fingerprint, and the solver's vectors `x`, `best`, `held` and `dual0` in the order of the mesh's nodes.
"""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from cem_fenicsx.arrays import Array
from cem_fenicsx.errors import require
from cem_fenicsx.io.atomic import atomic_path
from cem_fenicsx.io.folders import same_run
from cem_fenicsx.io.results import check_version, read_npz
from cem_fenicsx.optim.outer import State, Status
from cem_fenicsx.optim.pdps import Memory
from cem_fenicsx.runtime.parallel import collective_errors

FORMAT_VERSION = 1
_FIRST_CHOICES = {"electrodes": "fixed"}
_HISTORY = ("objective", "seconds", "relaxations", "inner_iterations", "stage", "first")


def stored_choices(path: Path) -> dict[str, str]:
    """The `choices` with which the run in this file began, and must go on. The first release stored none."""
    arrays = read_npz(path)
    check_version(path, arrays.get("format_version"), FORMAT_VERSION)
    return _FIRST_CHOICES | json.loads(str(arrays["header"])).get("choices", {})


class Checkpoint:
    """The file at `path`, for the run with this `fingerprint`. Its methods are collective.

    Args:
        labels: Numbers that do not depend on the partition, for this rank's unknowns.
        dual_labels: The same for each penalty's rows, or None where its dual variable is not kept.
        choices: The settings whose defaults have changed between releases, as this run has them.
    """

    def __init__(
        self,
        path: Path,
        comm: MPI.Comm,
        fingerprint: str,
        labels: np.ndarray,
        dual_labels: Sequence[np.ndarray | None],
        choices: dict[str, str] | None = None,
    ) -> None:
        self.path, self._comm, self._fingerprint = path, comm, fingerprint
        self._labels = {"x": labels, "best": labels, "held": labels}
        self._labels |= {f"dual{k}": rows for k, rows in enumerate(dual_labels) if rows is not None}
        self._penalties, self._choices = len(dual_labels), choices or {}

    def save(self, state: State) -> None:
        """Replace the file atomically."""
        vectors = {"x": state.x.array_r, "best": state.best, "held": state.held}
        vectors |= {f"dual{k}": dual for k, dual in enumerate(state.memory.duals)}
        header = {name: getattr(state, name) for name in _HISTORY}
        header |= {
            "status": state.status.name,
            "step_factor": state.memory.step_factor,
            "fingerprint": self._fingerprint,
            "choices": self._choices,
        }
        arrays: dict[str, Any] = {"format_version": FORMAT_VERSION, "header": json.dumps(header)}
        for name, labels in self._labels.items():
            if vectors.get(name) is not None and (parts := self._comm.gather((labels, vectors[name]))):
                keys, values = map(np.concatenate, zip(*parts, strict=True))
                arrays[name] = values[np.argsort(keys)]
        with collective_errors(self._comm):
            if self._comm.rank == 0:
                with atomic_path(self.path) as temporary:
                    np.savez(temporary, **arrays)

    def load(self, like: PETSc.Vec) -> State | None:
        """The stored state, or None if there is no file."""
        wanted = self._comm.gather(self._labels)
        pieces = None
        with collective_errors(self._comm):
            if wanted is not None:
                pieces = self._read(wanted) if self.path.exists() else [None] * len(wanted)
        piece = self._comm.scatter(pieces)
        if piece is None:
            return None
        header, vectors = piece
        x = like.duplicate()
        x.array[:] = vectors["x"]
        memory = Memory([vectors.get(f"dual{k}") for k in range(self._penalties)], header["step_factor"])
        history = {name: header[name] for name in _HISTORY}
        return State(
            x, **history, memory=memory, best=vectors["best"], held=vectors.get("held"), status=Status[header["status"]]
        )

    def _read(self, wanted: list[dict[str, np.ndarray]]) -> list[tuple[dict[str, Any], dict[str, Array]]]:
        arrays = read_npz(self.path)
        check_version(self.path, arrays.get("format_version"), FORMAT_VERSION)
        header = json.loads(str(arrays["header"]))
        ordered = {
            name: np.sort(np.concatenate([mine[name] for mine in wanted])) for name in self._labels if name in arrays
        }
        require(
            same_run(header["fingerprint"], self._fingerprint)
            and all(len(arrays[name]) == len(keys) for name, keys in ordered.items()),
            f"{self.path}: this run was started with other data, mesh or settings. Use those, or pass --overwrite.",
        )
        return [
            (header, {name: arrays[name][np.searchsorted(keys, mine[name])] for name, keys in ordered.items()})
            for mine in wanted
        ]
