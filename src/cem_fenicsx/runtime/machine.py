"""The limits that containers, batch systems and `ulimit` put on this process's memory."""

import math
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from mpi4py import MPI

import psutil

from cem_fenicsx.errors import require

# The files of a control group with its limit and its use, and the prefix of its statistics, by file system.
_CGROUP_FILES = {
    "cgroup2": ("memory.max", "memory.current", ""),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def available_bytes(comm: MPI.Comm) -> float:
    """The free memory of all the nodes that the ranks run on, within the limits of their job. Collective."""
    return room(comm, psutil.virtual_memory().available)[1]


def require_memory(needed: float, free: float, remedy: str) -> None:
    """Refuse work that cannot fit."""
    require(
        needed <= free,
        f"This needs about {needed / 2**30:.3g} GiB of memory, and {free / 2**30:.3g} GiB are free. "
        f"{remedy}, or run on more nodes.",
    )


def room(comm: MPI.Comm, physical: float) -> tuple[float, float]:
    """The bytes that rank 0 may still take, and all ranks together, given this node's `physical` bytes. Collective."""
    ranks = comm.allgather((MPI.Get_processor_name(), min(physical, cgroup_room()), _process_room()))
    # The ranks of a node share its memory and their job's group, but each has an address space of its own.
    nodes: dict[str, tuple[float, float]] = {}
    for node, shared, own in ranks:
        nodes[node] = (shared, nodes.get(node, (0.0, 0.0))[1] + own)
    return min(ranks[0][1:]), sum(map(min, nodes.values()))


def cgroup_room(root: Path = Path("/")) -> float:
    """The bytes left under the tightest limit of this process's control groups and their parents."""
    least = math.inf
    with suppress(OSError, ValueError):
        for folder, kind in _cgroups(root):
            limit, usage, prefix = _CGROUP_FILES[kind]
            # A group without a limit lacks the file, or says "max".
            with suppress(OSError, ValueError):
                least = min(least, int((folder / limit).read_text()) - _held(folder, usage, prefix))
    return max(least, 0.0)


def _held(folder: Path, usage: str, prefix: str) -> int:
    """What a group uses, less the cached files that the kernel would drop to make room."""
    try:
        statistics = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        cached = sum(int(statistics.get(f"{prefix}{state}_file", 0)) for state in ("active", "inactive"))
        return int((folder / usage).read_text()) - cached
    except (OSError, ValueError):
        return psutil.Process().memory_info().rss


def _cgroups(root: Path) -> Iterator[tuple[Path, str]]:
    groups = {}
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    for line in (root / "proc/self/mountinfo").read_text().splitlines():
        place, _, system = line.partition(" - ")
        (top, mount), kind = place.split()[3:5], system.partition(" ")[0]
        if kind in groups:
            # A container mounts only its own part of the tree.
            inner = groups[kind].relative_to(top) if groups[kind].is_relative_to(top) else PurePosixPath()
            yield from ((root / mount.lstrip("/") / part, kind) for part in (inner, *inner.parents))


def _process_room() -> float:
    """The bytes left under `ulimit -v` and `ulimit -d`."""
    used, least = psutil.Process().memory_info(), math.inf
    for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, getattr(used, "data", 0))):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            least = min(least, max(limit - taken, 0))
    return least
