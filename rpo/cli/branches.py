"""The command that follows a branch."""

import logging
import unicodedata
from argparse import Namespace
from dataclasses import asdict

import rpo
from rpo.cli.parser import given
from rpo.cli.render import print_json, print_solutions
from rpo.continuation.events.exponents import SWITCHABLE
from rpo.continuation.reasons import BranchEnding
from rpo.core.errors import InputError
from rpo.io.catalogue.catalogue import solutions_at
from rpo.io.inputs import one_solution
from rpo.io.solution import ORBIT, Solution
from rpo.parallel.job import job, on_leader

log = logging.getLogger("rpo")


def follow(args: Namespace) -> int:
    """Run `rpo continue`. The status is 1 if the branch cannot go on."""
    flags, points = given(args, "max_step", "max_points", "problem", "solver", "phase"), []
    parameter = unicodedata.normalize("NFKC", args.parameter)  # as Python reads a problem's names
    with job() as world:
        start = on_leader(world, lambda: _start(args, parameter))
        branch = rpo.follow(start, parameter, args.to, args.output, switch=args.switch, **flags)
        for point in branch:
            points.append(point)
            if world.rank == 0:
                note = f"  {point.bifurcation}" if point.bifurcation else ""
                log.info("%s=%.7g  %s%s", parameter, point.parameters[parameter], point, note)
        for gap in branch.unresolved if world.rank == 0 else ():
            log.warning(
                "between %s=%.7g and %.7g lies a bifurcation that the exponents are too inexact "
                "to locate; the unstable dimension goes from %d to %d",
                *(parameter, *gap.between, *gap.unstable),
            )
    if args.json:
        found = [
            {
                "type": b.bifurcation,
                "parameter": b.parameters[parameter],
                "period": b.period,
                "file": str(b.file),
                "crossing": b.settings.get("crossing"),
                "error": b.settings.get("parameter_error"),
            }
            for b in branch.bifurcations
        ]
        print_json(
            {
                "bifurcations": found,
                "unresolved": [asdict(gap) for gap in branch.unresolved],
                "ending": branch.ending,
                "files": [str(point.file) for point in points],
            }
        )
    else:
        print_solutions([p for p in points if p.bifurcation or p in (points[0], points[-1])])
        print(f"the branch {branch.ending}")
    return int(branch.reason == BranchEnding.STUCK)


def _start(args: Namespace, parameter: str) -> Solution:
    """What a path stands for: its only orbit, its branch's end, or its one place to switch."""
    solutions = solutions_at(args.path)
    # When the output is the input, what this very command has added must not count.
    goal = (parameter, args.to)
    others = [
        s for s in solutions if (s.settings.get("parameter"), s.settings.get("target")) != goal
    ]
    solutions = others or solutions
    branches = {solution.settings.get("branch") for solution in solutions}
    if len(solutions) > 1 and args.switch:
        solutions = [solution for solution in solutions if solution.bifurcation in SWITCHABLE]
        if len(solutions) != 1:
            names = ", ".join(f"{s.file} ({s.bifurcation})" for s in solutions) or "it has none"
            raise InputError(f"name the bifurcation point of {args.path} to switch at: {names}")
    elif len(branches) == 1 and None not in branches:
        return max(solutions, key=lambda solution: solution.settings["index"])
    orbits = [solution for solution in solutions if solution.kind == ORBIT]
    return (
        orbits[0]
        if len(orbits) == 1
        else one_solution(solutions if len(solutions) == 1 else args.path)
    )
