"""Whole jobs, on this checkout and perhaps on an older one. Each has its own processes, and so its own peak memory."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]


def run_job(checkout, folder, name, *arguments, ranks=1):
    """The figures of a function of `speed.jobs`, with the package and the demos of `checkout`."""
    launcher = [shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun", "-n", str(ranks)] * (ranks > 1)
    paths = [*(checkout / part for part in ("src", "forms", "demos")), ROOT / "benchmarks"]
    done = subprocess.run(
        [*launcher, sys.executable, "-m", "speed.jobs", name, json.dumps([folder, *arguments], default=str)],
        check=True,
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths))},
    )
    return json.loads(done.stdout)


def _described(figures):
    parts = [f"{figures['wall']:.3g} s", f"CPU {figures['cpu']:.3g} s", f"{figures['gib']:.2f} GiB"]
    parts += [f"error {figures['error']}"] if "error" in figures else []
    return ", ".join(parts) + (f" ({figures['note']})" if "note" in figures else "")


@dataclass(frozen=True)
class Row:
    """A function of `speed.jobs` with its arguments, among which "DATA" stands for the folder of the measurements.

    Attributes:
        simulated: The number and size of the paper's case whose data it needs. This checkout makes them beforehand.
    """

    title: str
    job: tuple
    ranks: int = 1
    simulated: tuple = ()

    def __call__(self, options):
        def run(checkout, job):
            arguments = (options.data if part == "DATA" else part for part in job)
            return run_job(checkout, options.cache, *arguments, ranks=self.ranks)

        if self.simulated:
            run_job(ROOT, options.cache, "simulate", *self.simulated, ranks=1 + (self.simulated == (6, "full")))
        new = run(ROOT, self.job)
        yield self.title, _described(new), ""
        if options.against:
            kept = options.cache / f"{options.against.name}-{'-'.join(map(str, self.job))}-on-{self.ranks}.json"
            if not (reused := kept.exists()):
                kept.write_text(json.dumps(run(options.against, self.job)))
            old = json.loads(kept.read_text())
            yield (
                f"The same in {options.against.name}{', as measured earlier' if reused else ''}",
                f"{_described(old)}; **{old['wall'] / new['wall']:.2f} times** as long, "
                f"{old['cpu'] / new['cpu']:.2f} times the CPU, {old['gib'] / new['gib']:.2f} times the memory",
                "",
            )


def _disc(electrodes, fineness=1):
    finer = f", {fineness} times the nodes" * (fineness > 1)
    return Row(f"Disc, {electrodes} electrodes{finer}", ("disc", electrodes, fineness))


def _instrument(name, title):
    few = ("instrument", "DATA", name, "few-objects")
    return {
        name: Row(f"The {title} command, with few objects", few),
        f"{name}-default": Row(f"The {title} command, with the defaults", (*few[:3], None)),
    }


ROWS = {
    "large-solve": Row("Mesh and solve the fine model of Case 6, two ranks", ("mesh_and_solve",), ranks=2),
    "case6-solve": Row("Case 6, a forward solve for a changed σ", ("changed_conductivity",)),
    "case6": Row("Case 6, whole", ("case", 6), simulated=(6, "full")),
    "case6-ranks": Row("Case 6, whole, two ranks", ("case", 6), ranks=2, simulated=(6, "full")),
    "case3": Row("Case 3 in 3D, whole", ("case", 3), simulated=(3, "full")),
    "cylinder": Row("A cylinder without a reference, with few objects", ("cylinder",), simulated=(6, "quick")),
    **_instrument("act5", "ACT5"),
    **_instrument("kit4", "KIT4"),
    **{f"disc{electrodes}": _disc(electrodes) for electrodes in (16, 32, 64, 128)},
    "disc-fine": _disc(16, 10),
    "disc32-fine": _disc(32, 10),
    "largest": _disc(16, 42),
    "series": Row("A further frame of a series, with few objects", ("series", "few-objects")),
    "series-default": Row("A further frame of a series, with the defaults", ("series", None)),
}
