"""Estimate the memory that a solve needs, so as to refuse one that will not fit."""

import math
import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from rpo.convergence.context import Context
from rpo.convergence.failures import ConvergenceFailure
from rpo.core.arrays import Shape
from rpo.core.errors import Failure, InputError
from rpo.core.resolution import Resolution
from rpo.parallel.job import current_job, ranks_on_node
from rpo.parallel.layout import choose_layout

COMPLEX_BYTES, REAL_BYTES = 16, 8
# The copies of the loop that its resizing and its analysis make.
LOOP_COPIES = 8
# Each rank has its own tables of the modes, and some whole states.
OWN_STATES = 40
# The Jacobian as a matrix, its factors, and the complex arrays that it is assembled from.
DENSE_COPIES = 6
# A solve that needs fewer bytes is small beside Python itself, so the limits are not read.
ALWAYS_FITS = 5e7
_LIMIT_FILES = {"cgroup": "memory.limit_in_bytes", "cgroup2": "memory.max"}


def memory_per_rank(context: Context, resolution: Shape) -> float:
    """About how many bytes each rank needs for one solve, beyond the program's own."""
    space, definition = context.problem.space, context.problem.definition
    resolution, fields = Resolution(resolution), len(space.fields)
    shape, frequencies = resolution.shape, resolution.frequencies
    mesh = choose_layout(context.comm, (frequencies, fields, *shape)).mesh
    state = COMPLEX_BYTES * fields * math.prod(shape)
    unknowns = frequencies * math.prod(shape) * sum(2 - real for real in space.real)
    # The partial derivatives of the nonlinear term are kept on the padded grid at all times.
    points = math.prod(space.domain.padded(shape, definition.degree))
    times = frequencies * (definition.degree + 1) / 2
    grids = REAL_BYTES * points * times * _partial_derivatives(context)
    vectors = context.options.solver_vectors * REAL_BYTES * unknowns
    solver = (vectors + grids) / (mesh.time * mesh.space)
    dense = DENSE_COPIES * REAL_BYTES * unknowns**2 if context.solver.solver == "dense" else 0
    return solver + LOOP_COPIES * frequencies * state / mesh.time + OWN_STATES * state + dense


def memory_shortfall(context: Context, resolution: Shape) -> Failure | None:
    """A failure with the estimate and the remedy, unless every node can hold this resolution.

    The ranks of `context.comm` share one solve, and call this together. The other ranks of the job
    are taken to be making solves of the same size, as they do in a search.
    """
    each = memory_per_rank(context, resolution)
    if each < ALWAYS_FITS:
        return None
    job = current_job()
    ranks = max(ranks_on_node(context.comm), job.ranks_on_node if job else 1)
    limits = [
        (
            each * ranks,
            available_memory(),
            f" for {ranks} ranks" * (ranks > 1) + " on a node that has",
        ),
        (each, _address_space_left(), " in a process to which `ulimit -v` leaves"),
    ]
    everywhere = (limit for own in context.ranks.allgather(limits) for limit in own)
    needed, available, where = max(everywhere, key=lambda limit: limit[0] / limit[1])
    if needed <= available:
        return None
    remedy = "raise that limit" if "ulimit" in where else "use more memory or more nodes"
    if context.solver.solver == "dense":
        remedy = "use --solver krylov"
    return Failure(
        ConvergenceFailure.OUT_OF_MEMORY,
        f"resolution {'×'.join(map(str, resolution))} needs about {needed / 1e9:,.1f} GB"
        f"{where} {available / 1e9:.1f} GB; {remedy}",
    )


def require_memory(context: Context, resolution: Shape) -> None:
    """Raise InputError if a resolution that the user has asked for has a `memory_shortfall`."""
    if shortfall := memory_shortfall(context, resolution):
        raise InputError(str(shortfall))


def _partial_derivatives(context: Context) -> int:
    """How many real arrays a linearisation keeps, if each term depends on the inputs in it."""
    definition = context.problem.definition
    jets, terms = definition.jets, [*definition.nonlinear, *definition.operands]
    parts = 1 if all(context.problem.space.real) else 4  # a 2×2 matrix for complex fields
    return parts * sum(len(jets.within([term])) for term in terms)


def _address_space_left() -> float:
    """The bytes that this process may still map under its limit on virtual memory."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return math.inf
    with suppress(OSError):  # only Linux has this file
        limit -= int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    return max(limit, 1)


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
