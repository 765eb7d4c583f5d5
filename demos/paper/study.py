"""Runs the solvers on one case, keeps each finished run, and tabulates them."""

import json
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

import cem_fenicsx as cem
from paper.cases import CASES
from paper.scenes import Scene

COMM = MPI.COMM_WORLD
# A crack settles node by node, which at w = 1/4 takes about 80 iterations.
# The tiny size is only a check, and its runs that cycle end sooner.
MOST_ITERATIONS = {"tiny": 30, "quick": 150, "full": 150}
# Objectives are the same if they differ by less than the paper's stopping rule can tell.
_SAME_OBJECTIVE = 0.5


@dataclass(frozen=True)
class Study:
    """One case at one size.

    Attributes:
        paper_inner: Solve each subproblem by 6000 iterations at t = 1e-6, not by the default PDPS.
        budget: The seconds that NL-PDPS may take.
    """

    number: int
    out: Path
    size: str
    paper_inner: bool
    budget: float
    measurements: Path | None

    @property
    def case(self):
        return CASES[self.number]

    @property
    def folder(self) -> Path:
        return self.out / f"case{self.number}"

    @property
    def title(self) -> str:
        origin = "KIT4 data of Hauptmann et al. 2017" if self.case.source.file else "simulated"
        return f"Case {self.number}: {self.case.title} ({origin})"

    @cached_property
    def scene(self) -> Scene:
        # Cases that share their source share their data.
        first = min(number for number, case in CASES.items() if case.source == self.case.source)
        return Scene(self.case.source, self.size, self.out / "data" / f"case{first}-{self.size}.npz", self.measurements)

    def _solver(self, method: str, relaxation: float | None):
        paper = cem.RIPGN.as_in_paper(relaxation or 1.0)
        stopping = replace(paper.stopping, iterations=MOST_ITERATIONS[self.size])
        if method == "search":
            return cem.RIPGN(stopping=stopping)
        if method == "newton":
            return cem.Newton(stopping=stopping)
        if method == "nl-pdps":
            patient = replace(stopping, after=700, look_ahead=300, iterations=10**7, seconds=self.budget)
            return cem.NLPDPS(step=paper.inner.step, stopping=patient)
        return replace(paper, stopping=stopping, inner=paper.inner if self.paper_inner else cem.PDPS())

    def _settings(self, method: str, relaxation: float | None) -> dict:
        if method == "default":
            # As in the skin's setup file, a crack only lowers the conductivity, and the intact paint is divided out.
            on_skin = {"prior": cem.Auto(upper="background"), "calibration": cem.Calibration(correction="ratio")}
            return on_skin if self.case.source.intact else {}
        return {"prior": self.case.prior, "solver": self._solver(method, relaxation), **self.scene.settings}

    def run(self, method: str, relaxation: float | None = None) -> cem.Result:
        """Solve, unless an earlier run has left the result."""
        inner = "paper" if self.paper_inner else "fast"
        name = {"ripgn": f"ripgn-{relaxation}-{inner}", "nl-pdps": f"nl-pdps-{self.budget:g}s"}.get(method, method)
        kept = self.folder / "runs" / self.size / name
        if not COMM.bcast((kept / "summary.json").exists()):
            result = cem.reconstruct(self.scene.model, *self.scene.frames, **self._settings(method, relaxation))
            result.save(kept, pictures=False, overwrite=True)
        return cem.load_result(kept)

    def relative_error(self, conductivity: fem.Function, background: float) -> float | None:
        """‖σ − σ_true‖ / ‖σ_true‖ in per cent, in L², by a rule of degree 6 on the image's cells."""
        truth = self.scene.truth(background)
        if truth is None:
            return None
        points, values, weights = _quadrature(conductivity)
        true = truth(points)
        error, size = COMM.allreduce(np.array([(values - true) ** 2, true**2]) @ weights)
        return 100 * float(np.sqrt(error / size))

    def row(self, method: str, relaxation: float | None, result: cem.Result) -> dict:
        return {
            "method": method,
            "relaxation": relaxation,
            "iterations": len(result.objective) - 1,
            "objective": result.objective[-1] if result.converged else min(filter(None, result.objective)),
            "seconds": sum(result.summary["seconds"].get(stage, 0.0) for stage in ("solver", "objects")),
            "relative_error": self.relative_error(result.conductivity, result.background),
            "converged": result.converged,
        }


def race(one: cem.Result, other: cem.Result) -> list[float]:
    """The seconds after which each of two runs has first come near the least objective that both reach."""
    histories = [np.array(result.objective, dtype=float) for result in (one, other)]
    goal = max(map(np.nanmin, histories)) + _SAME_OBJECTIVE
    first = (int(np.argmax(history <= goal)) for history in histories)
    return [result.summary["iterate_seconds"][k] for result, k in zip((one, other), first, strict=True)]


def _quadrature(function: fem.Function) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points of a rule on this rank's cells, a piecewise linear function's values there, and the weights."""
    space, mesh = function.function_space, function.function_space.mesh
    dimension = mesh.topology.dim
    local, weights = basix.make_quadrature(mesh.basix_cell(), 6)
    hats = np.column_stack([1 - local.sum(axis=1), local])
    dofs = space.dofmap.list[: mesh.topology.index_map(dimension).size_local]
    corners = space.tabulate_dof_coordinates()[dofs]
    sizes = np.abs(np.linalg.det((corners[:, 1:] - corners[:, :1])[:, :, :dimension]))
    return (hats @ corners).reshape(-1, 3), (function.x.array[dofs] @ hats.T).ravel(), np.outer(sizes, weights).ravel()


def write_table(folder: Path, title: str, rows: list[dict], remark: str) -> str:
    """Write the rows as JSON and as Markdown, and return the latter."""
    (folder / "results.json").write_text(json.dumps(rows, indent=1) + "\n")
    lines = [f"# {title}", "", "| Method | w | Iterations | J | Seconds | Error (%) | Converged |", "|---" * 7 + "|"]
    for row in rows:
        error = "" if row["relative_error"] is None else f"{row['relative_error']:.2f}"
        lines.append(
            f"| {row['method']} | {row['relaxation'] or ''} | {row['iterations']} | {row['objective']:.6g} "
            f"| {row['seconds']:.1f} | {error} | {'yes' if row['converged'] else 'no'} |"
        )
    text = "\n".join([*lines, "", remark]) + "\n"
    (folder / "results.md").write_text(text)
    return text
