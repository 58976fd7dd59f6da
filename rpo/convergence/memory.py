"""Refuse a resolution that will not fit, before anything is allocated."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from rpo.core.arrays import Shape
from rpo.core.errors import InputError
from rpo.domains.discretisation import padded_size
from rpo.equation.problem import Problem
from rpo.parallel.job import Comm, current_job, ranks_on_node
from rpo.parallel.partition import splits
from rpo.timestepping.sharing import shares_grid

# Krylov vectors, border and work vectors; and the copies of the loop itself in its analysis.
SOLVER_VECTORS, LOOP_COPIES = 70, 8
# Each rank has its own tables of the modes, and some whole states.
OWN_STATES = 40
# The Jacobian as a matrix, its factors, and the complex arrays that it is assembled from.
DENSE_COPIES = 6
_LIMIT_FILES = {"cgroup": "memory.limit_in_bytes", "cgroup2": "memory.max"}


def memory_per_rank(
    problem: Problem, resolution: Shape, dense: bool, comm: Comm, shares_loops: bool = False
) -> float:
    """About how many bytes each rank of `comm` needs for one solve, beyond the program's own.

    With `shares_loops` they hold a large loop together, and otherwise each holds all of it.
    """
    fields, inputs = len(problem.space.fields), len(problem.definition.inputs)
    *shape, times = (points - 1 for points in resolution)
    state = 16 * fields * math.prod(shape)
    vector = times * state
    grid = 16 * math.prod(padded_size(n - 1, problem.definition.degree) for n in resolution)
    grids = len(resolution) + 1 + fields + inputs + 2 * fields * inputs
    if times == 1:
        solvers = comm.size if shares_grid(problem, tuple(shape), comm) else 1
    else:  # a real field stores half its modes
        solvers = comm.size if comm.size <= min(times, (math.prod(shape) + 1) // 2) else 1
    holders = comm.size if shares_loops and splits(comm, (times, fields, *shape)) else 1
    each = (grids * grid + SOLVER_VECTORS * vector) / solvers + LOOP_COPIES * vector / holders
    return each + OWN_STATES * state + dense * DENSE_COPIES * 8 * (vector / 8) ** 2


def require_memory(
    problem: Problem, resolution: Shape, dense: bool, comm: Comm, shares_loops: bool = False
) -> None:
    """Raise InputError unless every node can hold its share of solves at this resolution.

    The ranks of `comm` share one solve, and call this together. The other ranks of the job are
    taken to be making solves of the same size, as they do in a search.
    """
    each = memory_per_rank(problem, resolution, dense, comm, shares_loops)
    job = current_job()
    ranks = max(ranks_on_node(comm), job.ranks_on_node if job else 1)
    nodes = comm.allgather((each * ranks, available_memory(), ranks))
    needed, available, ranks = max(nodes, key=lambda node: node[0] / node[1])
    if needed > available:
        advice = "use --solver krylov" if dense else "lower it, or use more nodes"
        sharing = f" for {ranks} ranks" * (ranks > 1)
        raise InputError(
            f"resolution {'×'.join(map(str, resolution))} needs about {needed / 1e9:,.1f} GB"
            f"{sharing} on a node that has {available / 1e9:.1f} GB; {advice}"
        )


def available_memory(root: Path = Path("/")) -> int:
    """The bytes that this process's job may use: the node's, or less if a cgroup says so.

    `root` is where /proc and /sys are.
    """
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError, ValueError):  # only Linux has these files
        for file in _limit_files(root):
            with suppress(OSError, ValueError):  # a cgroup with no limit has no file, or "max"
                limits.append(int(file.read_text()))
    return min(limit for limit in limits if limit > 0)


def _limit_files(root: Path) -> Iterator[Path]:
    """The limits of this process's cgroup and its ancestors: Slurm limits the job, not the task."""
    own = {}
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = Path(path)
    for line in (root / "proc/self/mountinfo").read_text().splitlines():
        mount, _, system = line.partition(" - ")
        (top, point), kind, flags = mount.split()[3:5], system.split()[0], system.split()[-1]
        if kind in own and (kind == "cgroup2" or "memory" in flags.split(",")):
            # In a container only a part of the hierarchy is mounted, from `top` down.
            below = own[kind].relative_to(top) if own[kind].is_relative_to(top) else Path()
            for folder in (below, *below.parents):
                yield root / point.lstrip("/") / folder / _LIMIT_FILES[kind]
