"""Commands that find solutions."""

import logging
from argparse import Namespace

import rpo
from rpo.api.refine import refine_into
from rpo.cli.parser import given
from rpo.cli.render import print_solutions
from rpo.convergence.arguments import Output
from rpo.core.errors import InputError, NotFound
from rpo.equation.problem import Problem
from rpo.io.catalogue.catalogue import solutions_at
from rpo.io.solution import system_key
from rpo.io.tables.compare import match_rows
from rpo.io.tables.means import Means, read_means
from rpo.parallel.job import job
from rpo.searching.targeted.means import aim_at_means
from rpo.solvers.snes import Method

log = logging.getLogger("rpo")
_COMMON = ("minutes", "seed", "subspace", "solver", "phase")


def search(args: Namespace) -> None:
    """`rpo search`."""
    flags = given(args, *_COMMON, "period", "count", "kind", "discrete", "guesses", "group_size")
    print_solutions(rpo.search(_problem(args), args.output, **flags))


def solve(args: Namespace) -> int:
    """`rpo solve`. With --targets it goes on after a miss, and its status is then 1."""
    flags = given(args, "period", "drift", "discrete", "guess", "kind")
    if args.targets is None:
        print_solutions([rpo.solve(_problem(args), args.output, **flags, **given(args, *_COMMON))])
        return 0
    if flags:
        raise InputError(f"--targets takes the place of --{next(iter(flags))}")
    problem = _problem(args)
    if rows := read_means(args.targets, list(problem.definition.observables)):
        return _aim_at_steady_rows(problem, rows, args)
    return _aim_at_orbits(problem, args)


def _aim_at_steady_rows(problem: Problem, rows: list[Means], args: Namespace) -> int:
    found = aim_at_means(problem, args.output, rows, **given(args, *_COMMON))
    for row, solution in found.items():
        print(f"row {row.name}: {solution or 'no steady solution with its means was found'}")
    return int(None in found.values())


def _aim_at_orbits(problem: Problem, args: Namespace) -> int:
    missed = 0
    key = system_key(problem.name, problem.parameters)
    with job() as world:
        matches = Output(args.output, world).ask(
            lambda held: match_rows(
                [s for s in held if s.system_key == key], args.targets, problem.group.names
            )
        )
        for match in (match for match in matches if match.solution is None):
            try:
                aim = vars(match.target) | given(args, *_COMMON)
                print(f"row {match.id}: {rpo.solve(problem, args.output, **aim)}", flush=True)
            except NotFound as failure:
                print(f"row {match.id}: {failure}", flush=True)
                missed += 1
    return int(missed > 0)


def refine(args: Namespace) -> int:
    """`rpo refine`. It goes on after a failure, and its status is then 1."""
    solutions, refined = solutions_at(args.path), []
    if not solutions:
        raise InputError(f"there is nothing to refine: {args.path} holds no solution")
    method = Method(**given(args, "solver", "phase"))
    with job() as world:
        output = Output(args.output, world)
        for solution in solutions:
            try:
                refined.append(
                    refine_into(output, solution, args.resolution, args.problem, method, world)
                )
            except NotFound as failure:
                if world.rank == 0:
                    log.error("rpo: %s", failure)
    print_solutions(refined)
    return int(len(refined) < len(solutions))


def rebuild(args: Namespace) -> None:
    """`rpo import`."""
    print_solutions(rpo.import_table(_problem(args), args.table, args.output))


def _problem(args: Namespace) -> Problem:
    return Problem(args.problem, **dict(args.parameters))
