"""Commands that find solutions."""

from argparse import Namespace

import rpo
from rpo.api.search import search_by_means
from rpo.cli.parser import given
from rpo.cli.render import print_solutions
from rpo.core.errors import InputError, NotFound
from rpo.equation.problem import Problem
from rpo.io.catalogue.writer import CatalogueWriter
from rpo.io.solution import system_key
from rpo.io.tables.compare import match_rows
from rpo.io.tables.means import Means, read_means
from rpo.parallel.job import job, on_leader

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
        return _solve_steady_rows(problem, rows, args)
    return _solve_orbit_rows(problem, args)


def _solve_steady_rows(problem: Problem, rows: list[Means], args: Namespace) -> int:
    found = search_by_means(problem, args.output, rows, **given(args, *_COMMON))
    for row, solution in found.items():
        print(f"row {row.name}: {solution or 'no steady solution with its means was found'}")
    return int(None in found.values())


def _solve_orbit_rows(problem: Problem, args: Namespace) -> int:
    missed = 0
    key = system_key(problem.name, problem.parameters)
    with job() as world:
        stored = CatalogueWriter.open(args.output, world).solutions()
        own = [solution for solution in stored if solution.system_key == key]
        matches = on_leader(world, lambda: match_rows(own, args.targets, problem.group.names))
        for match in (match for match in matches if match.solution is None):
            try:
                flags = vars(match.target) | given(args, *_COMMON)
                print(f"row {match.id}: {rpo.solve(problem, args.output, **flags)}", flush=True)
            except NotFound as failure:
                print(f"row {match.id}: {failure}", flush=True)
                missed += 1
    return int(missed > 0)


def rebuild(args: Namespace) -> None:
    """`rpo import`."""
    print_solutions(rpo.import_table(_problem(args), args.table, args.output))


def _problem(args: Namespace) -> Problem:
    return Problem(args.problem, **dict(args.parameters))
