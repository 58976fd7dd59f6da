"""Commands that find solutions."""

from argparse import Namespace
from pathlib import Path

import rpo
from rpo.api.search import search_by_means
from rpo.cli.parser import given
from rpo.cli.render import print_solutions
from rpo.core.errors import InputError, NotFound
from rpo.equation.problem import Problem
from rpo.io.catalogue.writer import CatalogueWriter
from rpo.io.solution import system_key
from rpo.io.tables.compare import Match, match_orbits
from rpo.io.tables.means import Means
from rpo.io.tables.targets import TableSubject, read_targets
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
    with job() as world:
        subject = TableSubject.of_problem(problem)
        targets = on_leader(world, lambda: read_targets(Path(args.targets), subject))
        if targets.steady:
            return _solve_steady_rows(problem, targets.steady, args)
        stored = CatalogueWriter.open(args.output, world).solutions()
        key = system_key(problem.name, problem.parameters)
        own = [solution for solution in stored if solution.system_key == key]
        rows = on_leader(world, lambda: match_orbits(own, targets.orbits))
        return _solve_orbit_rows(problem, [row for row in rows if row.solution is None], args)


def _solve_steady_rows(problem: Problem, rows: list[Means], args: Namespace) -> int:
    found = search_by_means(problem, args.output, rows, **given(args, *_COMMON))
    for row, solution in found.items():
        print(f"row {row.name}: {solution or 'no steady solution with its means was found'}")
    return int(None in found.values())


def _solve_orbit_rows(problem: Problem, rows: list[Match], args: Namespace) -> int:
    missed = 0
    for row in rows:
        figures = {name: getattr(row.target, name) for name in ("period", "drift", "discrete")}
        try:
            result = str(rpo.solve(problem, args.output, **figures, **given(args, *_COMMON)))
        except NotFound as failure:
            result, missed = str(failure), missed + 1
        print(f"row {row.id}: {result}", flush=True)
    return int(missed > 0)


def rebuild(args: Namespace) -> None:
    """`rpo import`."""
    print_solutions(rpo.import_table(_problem(args), args.table, args.output))


def _problem(args: Namespace) -> Problem:
    return Problem(args.problem, **dict(args.parameters))
