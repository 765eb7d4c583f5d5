"""The figures of a case. Each function is collective, and rank 0 draws."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure

import cem_fenicsx as cem
from cem_fenicsx.geometry.arrays import gather_electrodes, gather_mesh, gather_nodal
from cem_fenicsx.geometry.transfer import evaluate
from cem_fenicsx.viz.fields import FieldView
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
    electrodes = gather_electrodes(body)
    gathered = {label: (gather_mesh(f.function_space.mesh), gather_nodal(f)) for label, f in fields.items()}
    if not ROOT:
        return
    first = next(iter(gathered.values()))[1]
    limits = min(first.min(), 0.8 * background), max(first.max(), 1.2 * background)
    pictures = [
        FieldView(mesh, electrodes, background, limits=limits).render(values, label)
        for label, (mesh, values) in gathered.items()
    ]
    columns, (height, width, _) = (
        min(len(pictures), 4 if body.mesh.topology.dim == 2 or len(pictures) < 3 else 3),
        pictures[0].shape,
    )
    rows = -(-len(pictures) // columns)
    figure = Figure(figsize=(4 * width / height * max(columns, 1.5), 4 * rows + 0.4), layout="constrained")
    for number, picture in enumerate(pictures, start=1):
        axes = figure.add_subplot(rows, columns, number)
        axes.imshow(picture)
        axes.axis("off")
    _save(figure, title, path)


def profiles(results: dict[str, cem.Result], truth: Target, y: float, title: str, path: Path) -> None:
    points = np.column_stack([np.linspace(-0.11, 0.11, 400), np.full(400, y), np.zeros(400)])
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(points[:, 0], truth(points), "k", linewidth=1, label="truth")
    for (label, result), style in zip(results.items(), ("-", "-", "--"), strict=True):
        axes.plot(points[:, 0], evaluate(result.conductivity, points), style, label=label)
    axes.set(xlabel=f"x (m), at y = {y} m", ylabel="Conductivity (S/m)")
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
