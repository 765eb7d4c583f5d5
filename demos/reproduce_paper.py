"""Regenerates the twelve cases of Jauhiainen, Kuusela, Seppänen and Valkonen's paper on RIPGN.

Each case gets a folder with its table and figures. Finished runs are kept, so a second call resumes.
It runs in serial or under mpirun, with the paper's relaxations and stopping rule, and at most 150 iterations.
"""

import argparse
import json
import os
import sys
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import cem_fenicsx as cem
from paper import figures, scenes
from paper.cases import CASES
from paper.step_lengths import step_length_study
from paper.study import Study, race, write_table

ROOT = MPI.COMM_WORLD.rank == 0
BUDGETS = {"tiny": 1.0, "quick": 15.0, "full": 600.0}


def arguments() -> argparse.Namespace:
    data = os.environ.get("CEM_FENICSX_DATA")
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--case", type=int, nargs="+", action="extend", choices=CASES, metavar="N", help="all by default")
    add("--out", type=Path, required=True, metavar="DIR")
    add("--full", dest="size", action="store_const", const="full", default="quick", help="the paper's mesh sizes")
    add("--tiny", dest="size", action="store_const", const="tiny", help="very coarse meshes, as a check")
    add("--relaxation", type=float, nargs="+", metavar="W", help="in place of the paper's five")
    add("--inner", choices=["paper", "fast"], help="6000 inner iterations (default with --full in the tank), or fewer")
    add("--paper-only", action="store_true", help="leave out the runs with this package's default method")
    add("--budget", type=float, metavar="SECONDS", help=f"of NL-PDPS; by default {BUDGETS}")
    add(
        "--kit4", type=Path, default=data and Path(data, "data/kit4"), metavar="DIR", help="the files of Cases 9 and 10"
    )
    return parser.parse_args()


def reproduce(study: Study, relaxations: tuple[float, ...], *, with_default: bool) -> None:
    runs = {f"RIPGN, w = {w:g}": ("ripgn", w) for w in relaxations}
    if with_default and study.case.source.target:
        runs["Default method"] = ("default", None)
    if study.case.rival == "newton":
        runs["RIPGN, line search"] = ("search", None)
    if rival := study.case.rival:
        runs[{"newton": "Newton", "nl-pdps": "NL-PDPS"}[rival]] = (rival, None)
    results = {label: study.run(*run) for label, run in runs.items()}
    rows = [study.row(*run, results[label]) for label, run in runs.items()]
    model, background = study.scene.model, next(iter(results.values())).background
    truth = study.scene.truth(background)
    fields = {"Truth": scenes.finely_drawn(model.conductivity_space, truth)} if truth else {}
    sizes = next(iter(results.values())).summary["model"]
    remark = f"{sizes['conductivity_dofs']} conductivity nodes and {sizes['potential_dofs']} dofs of the potential."
    if truth:
        least = study.relative_error(scenes.interpolated(model.conductivity_space, truth), background)
        remark += (
            f" Data from {study.scene.simulated_dofs} dofs. The truth at those nodes has an error of {least:.2f} %."
        )
    if rival == "newton":
        remark += "\n\nSeconds until the same objective is reached:\n"
        for label in (label for label in results if label.startswith("RIPGN") and results[label].converged):
            ours, newtons = race(results[label], results["Newton"])
            remark += f"\n- {label}: {ours:.2f}, against Newton's {newtons:.2f}"
    if ROOT:
        print(write_table(study.folder, study.title, rows, remark), flush=True)

    fields |= {label + " (not converged)" * (not r.converged): r.conductivity for label, r in results.items()}
    # The default method minimises another objective.
    results.pop("Default method", None)
    figures.objectives(results, study.title, study.folder / "objective.png")
    figures.reconstructions(fields, model.body, background, study.title, study.folder / "reconstructions.png")


def compare_total_variations(study: Study) -> None:
    smoothed = replace(study, number=2)
    results = {
        "TV, RIPGN": study.run("ripgn", 0.75),
        "smoothed TV, RIPGN": smoothed.run("ripgn", 0.75),
        "smoothed TV, Newton": smoothed.run("newton"),
    }
    figures.profiles(results, scenes.circle, 0.03, "Cases 2 and 3 (simulated)", study.folder / "profile.png")


def compare_balances(study: Study) -> None:
    kept = study.folder / f"step-lengths-{study.size}.json"
    found = MPI.COMM_WORLD.bcast(json.loads(kept.read_text()) if kept.exists() and ROOT else None)
    found = found or step_length_study(study)
    if ROOT:
        kept.write_text(json.dumps(found))
    figures.step_lengths(found, study.title, study.folder / "step-lengths.png")


def main() -> None:
    options = arguments()
    numbers = options.case or list(CASES)
    measured = [number for number in numbers if CASES[number].source.file]
    if measured and not (options.kit4 and options.kit4.is_dir()):
        advice = "Cases 9 and 10 need --kit4 DIR, with the .mat files of doi 10.5281/zenodo.1203914."
        if options.case:
            raise cem.InputError(advice)
        if ROOT:
            print(f"{advice} They are left out.\n")
        numbers = [number for number in numbers if number not in measured]
    for number in numbers:
        case = CASES[number]
        inner = options.inner or ("paper" if (options.size, case.source.setup) == ("full", "tank") else "fast")
        budget = options.budget or BUDGETS[options.size]
        study = Study(number, options.out, options.size, inner == "paper", budget, options.kit4)
        reproduce(study, options.relaxation or case.relaxations, with_default=not options.paper_only)
        if number == 3:
            compare_total_variations(study)
            compare_balances(study)


if __name__ == "__main__":
    try:
        main()
    except cem.InputError as error:
        if ROOT:
            print(error, file=sys.stderr)
        sys.exit(2)
