"""The figures of a case. Each function is collective, and rank 0 draws."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure

import cem_fenicsx as cem
from paper.scenes import Target

ROOT = MPI.COMM_WORLD.rank == 0


def _save(figure: Figure, title: str, path: Path) -> None:
    figure.suptitle(title)
    if ROOT:
        figure.savefig(path, dpi=100)


def objectives(results: dict[str, cem.Result], title: str, path: Path) -> None:
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    by_iteration, by_time = figure.subplots(1, 2, sharey=True)
    for label, result in results.items():
        values, style = np.array(result.objective, dtype=float), ".-" if len(result.objective) < 100 else "-"
        by_iteration.loglog(1 + np.arange(len(values)), values, style, label=label)
        by_time.semilogy(result.summary["iterate_seconds"], values, style)
    by_iteration.set(xlabel="Iterate k", ylabel="Objective J")
    by_time.set(xlabel="Seconds")
    by_iteration.legend()
    _save(figure, title, path)


def reconstructions(fields: dict[str, fem.Function], body: cem.Body, background: float, title: str, path: Path) -> None:
    """All fields on the colour scale of the first."""
    first = np.concatenate(body.comm.allgather(next(iter(fields.values())).x.array))
    limits = min(first.min(), 0.8 * background), max(first.max(), 1.2 * background)
    solid = next(iter(fields.values())).function_space.mesh.topology.dim == 3
    columns = min(len(fields), 3 if solid else 4)
    rows = -(-len(fields) // columns)
    figure = Figure(figsize=((6.4 if solid else 5.4) * max(columns, 1.5), 4 * rows + 0.4), layout="constrained")
    label = "Conductivity (S/m)" if body.has_depth or body.mesh.topology.dim == 3 else "Sheet conductance (S)"
    style = {"label": label, "background": background, "limits": limits, "body": body}
    for number, (name, field) in enumerate(fields.items(), start=1):
        cem.plot(field, ax=figure.add_subplot(rows, columns, number), title=name, **style)
    _save(figure, title, path)


def profiles(results: dict[str, cem.Result], truth: Target, y: float, title: str, path: Path) -> None:
    """The images along the row of pixels that is nearest to a height y."""
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    for (label, result), style in zip(results.items(), ("-", "-", "--"), strict=True):
        grid = cem.Grid(result.conductivity.function_space, (100, 400))
        row = np.abs(grid.points[:, 0, 1] - y).argmin()
        points = grid.points[row]
        axes.plot(points[:, 0], grid.to_pixels(result.conductivity)[row], style, label=label)
    axes.plot(points[:, 0], truth(points), "k", linewidth=1, label="truth", zorder=1)
    axes.set(xlabel=f"x (m), at y = {points[0, 1]:.3f} m", ylabel="Conductivity (S/m)")
    axes.legend()
    _save(figure, title, path)


def step_lengths(found: dict, title: str, path: Path) -> None:
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    first, later = figure.subplots(1, 2)
    for key, label, step in (("blocks", "balanced", 1e-6), ("none", "unbalanced", 1e-7)):
        values = np.array(found[key])
        numbers, chosen = 1 + np.arange(len(values)), values[:, found["steps"].index(step)]
        first.loglog(found["steps"], values[0], "o-", label=label)
        later.semilogy(numbers, chosen, "o-", label=f"{label}, t = {step:g}")
        later.fill_between(numbers, values.min(axis=1), chosen, alpha=0.25)
    first.set(xlabel="Primal step t", ylabel=f"J₁ after {found['iterations']} iterations")
    later.set(xlabel="Subproblem k (shaded: down to the best t)", ylabel="Jₖ", xticks=numbers)
    first.legend()
    later.legend()
    _save(figure, title, path)
