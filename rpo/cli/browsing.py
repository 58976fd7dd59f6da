"""Commands that read and copy stored solutions. Only `compare` may have to start PETSc."""

import logging
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from rpo.cli.render import as_json, print_json, print_solutions, print_table
from rpo.cli.selection import select
from rpo.core.errors import InputError
from rpo.io.catalogue.catalogue import Catalogue, solutions_at
from rpo.io.catalogue.census import take_census
from rpo.io.display import leading_exponent_text
from rpo.io.inputs import one_system, period_range, readable, whole
from rpo.io.solution import ORBIT, Solution
from rpo.io.tables.compare import Match, match_rows, neighbours
from rpo.io.tables.export import export_table
from rpo.io.tables.table import how_found, resolution_of

log = logging.getLogger("rpo")


def show(args: Namespace) -> None:
    """`rpo list`."""
    if args.state and not args.json:
        raise InputError("--state needs --json")
    solutions = select(solutions_at(args.path), args)
    if args.json:
        print_json(
            [as_json(s, args.state) for s in (readable(solutions) if args.state else solutions)]
        )
    elif solutions:
        print_solutions(solutions)
    else:
        log.info("no such solution in %s", args.path)


def export(args: Namespace) -> None:
    """`rpo export`."""
    solutions = select(solutions_at(args.path), args)
    export_table(solutions, args.output, ids_from=args.ids_from)
    log.info("wrote %s", args.output)


def merge(args: Namespace) -> None:
    """`rpo merge`."""
    _copy([select(solutions_at(path), args) for path in args.paths], args.output)


def compare(args: Namespace) -> None:
    """`rpo compare`."""
    solutions = solutions_at(args.path)
    one_system(solutions, "compare")
    names = solutions[0].generators
    matches = match_rows(solutions, args.table, names)
    spare = [s for s in solutions if all(s is not match.solution for match in matches)]
    matches = [match if match.solution else _retried(match, spare, args) for match in matches]
    header = ["id", "T", "dT", *(cell for name in names for cell in (name, f"d{name}"))]
    header += [
        "unstable",
        "table's",
        "lambda_1",
        "dlambda_1",
        "instability",
        "dinstability",
        "found by",
    ]
    found = [match for match in matches if match.solution]
    print_table([header, *map(_comparison, found)], text_columns=[-1])
    for match in found:
        if loop := match.truncated:
            gap = max(map(abs, match.target.gaps(loop)))
            print(
                f"row {match.id} has a truncation error: solved at "
                f"{'x'.join(map(str, loop.resolution))} with the drift "
                f"({', '.join(f'{value:.5f}' for value in loop.drift)}), ours agrees to {gap:.0e}"
            )
    missing = " ".join(str(match.id) for match in matches if not match.solution)
    print(f"{len(found)} of {len(matches)} rows match; missing: {missing or 'none'}")
    if args.output:
        _copy([[match.solution for match in found if match.solution]], args.output)


def census(args: Namespace) -> None:
    """`rpo census`."""
    orbits = [solution for solution in solutions_at(args.path) if solution.kind == ORBIT]
    one_system(orbits, "count")
    bins = take_census(
        [orbit.period for orbit in orbits],
        [orbit.found for orbit in orbits],
        whole("--bins", args.bins, 1),
        period_range(args.period),
    )
    if args.json:
        return print_json([asdict(entry) for entry in bins])
    rows = [
        [
            f"{b.shortest:.4g}",
            f"{b.longest:.4g}",
            b.known,
            b.sightings,
            b.once,
            b.twice,
            f"{b.unseen:.0f}",
            f"{b.error:.0f}",
        ]
        for b in bins
    ]
    print_table([["T from", "to", "known", "sightings", "once", "twice", "unseen", "+-"], *rows])


def _retried(match: Match, solutions: Sequence[Solution], args: Namespace) -> Match:
    """Try a row that nothing matches again, at the table's resolution if that is known."""
    resolution = args.resolution or (match.row.has("resolution") and resolution_of(match.row))
    if not (resolution and (candidates := neighbours(solutions, match.target))):
        return match
    from rpo.api.truncated_match import explained

    return explained(match, candidates, resolution, args.problem)


def _copy(groups: Sequence[Sequence[Solution]], output: Path) -> None:
    catalogue, new = Catalogue(output, create=True), 0
    solutions = list(readable(solution for group in groups for solution in group))
    for solution in solutions:  # all are checked first, so that a refusal leaves nothing half done
        catalogue.equations.require_same(
            solution.problem, solution.equation, solution.parameters, solution.load_loop().group
        )
        catalogue.equations.note(solution)
    for solution in solutions:
        stored, is_new = catalogue.add(solution)
        assert stored is not None
        # Taking the larger count, not the sum, makes it safe to merge the same thing twice.
        catalogue.sighted(stored, solution.found - stored.found)
        new += is_new
    log.info("%d new; %s now holds %d", new, output, len(catalogue))


def _comparison(match: Match) -> list[object]:
    """Our figures, in the table's own orientation, each with its excess over the table's."""
    solution, row, target = match.solution, match.row, match.target
    assert solution is not None and target.drift is not None
    cells: list[object] = [match.id]
    for theirs, gap in zip([target.period, *target.drift], target.gaps(solution.load_loop())):
        cells += [f"{theirs + gap:.5f}", f"{gap:+.0e}"]
    spectrum = solution.spectrum
    cells += [spectrum.unstable_dimension, row.text("unstable_dimension", "-")]
    figures = {
        "largest_exponent": spectrum.leading_exponent,
        "total_instability": spectrum.total_instability,
    }
    for column, ours in figures.items():
        is_bound = column == "largest_exponent" and spectrum.leading_is_bound
        is_number = row.has(column) and not row.text(column).startswith("<") and not is_bound
        cells += [leading_exponent_text(spectrum) if is_bound else f"{ours:.4f}"]
        cells += [f"{ours - row.number(column):+.0e}" if is_number else "-"]
    return [*cells, how_found(solution)]
