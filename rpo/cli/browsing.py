"""Commands that read and copy stored solutions. Only `compare` may have to start PETSc."""

import logging
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from rpo.cli.render import as_json, print_json, print_solutions, print_table
from rpo.cli.selection import select
from rpo.core.errors import InputError
from rpo.io.catalogue.catalogue import solutions_at
from rpo.io.catalogue.census import take_census
from rpo.io.catalogue.writer import CatalogueWriter
from rpo.io.display import leading_exponent_text
from rpo.io.inputs import one_system, period_range, readable, whole
from rpo.io.progress import with_progress
from rpo.io.solution import ORBIT, Solution
from rpo.io.tables.compare import Match, match_orbits, neighbours
from rpo.io.tables.export import export_table, how_found
from rpo.io.tables.means import Means
from rpo.io.tables.targets import TableSubject, read_targets, resolution_of

log = logging.getLogger("rpo")

# Each bin of a census is a line of its table, and needs some orbits to mean anything.
MAX_BINS = 10_000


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
    _copy([s for path in args.paths for s in select(solutions_at(path), args)], args.output)


def compare(args: Namespace) -> None:
    """`rpo compare`."""
    solutions = solutions_at(args.path)
    one_system(solutions, "compare")
    example = next(readable(solutions), solutions[0])
    targets = read_targets(args.table, TableSubject.of_solution(example))
    if targets.orbits:
        found = _compare_orbits(solutions, targets.orbits, args)
    else:
        found = _compare_steady(solutions, targets.steady)
    matched = [solution for _, solution in found if solution]
    missing = " ".join(name for name, solution in found if not solution)
    print(f"{len(matched)} of {len(found)} rows match; missing: {missing or 'none'}")
    if args.output:
        _copy(matched, args.output)


def census(args: Namespace) -> None:
    """`rpo census`."""
    if whole("--bins", args.bins, 1) > MAX_BINS:
        raise InputError(f"--bins may be at most {MAX_BINS:,}, not {args.bins:,}")
    orbits = [solution for solution in solutions_at(args.path) if solution.kind == ORBIT]
    one_system(orbits, "count")
    periods, found = [orbit.period for orbit in orbits], [orbit.found for orbit in orbits]
    bins = take_census(periods, found, args.bins, period_range(args.period))
    if args.json:
        return print_json([asdict(entry) for entry in bins])
    rows: list[list[object]] = [
        ["T from", "to", "known", "sightings", "once", "twice", "unseen", "+-"]
    ]
    for each in bins:
        span = f"{each.shortest:.4g}", f"{each.longest:.4g}"
        counts = each.known, each.sightings, each.once, each.twice
        rows.append([*span, *counts, f"{each.unseen:.0f}", f"{each.error:.0f}"])
    print_table(rows)


def _compare_orbits(
    solutions: list[Solution], rows: list[Match], args: Namespace
) -> list[tuple[str, Solution | None]]:
    """Print our figures beside the table's, and return each row's name and solution."""
    matches = match_orbits(solutions, rows)
    taken = {match.solution for match in matches}
    spare = [solution for solution in solutions if solution not in taken]
    matches = [match if match.solution else _retried(match, spare, args) for match in matches]
    found = [match for match in matches if match.solution]
    figures = [cell for name in ("T", *solutions[0].generators) for cell in (name, f"d{name}")]
    stability = ["unstable", "table's", "lambda_1", "dlambda_1", "instability", "dinstability"]
    print_table([["id", *figures, *stability, "found by"], *map(_comparison, found)], [-1])
    for match in found:
        if loop := match.truncated:
            gap = max(map(abs, match.target.gaps(loop)))
            print(
                f"row {match.id} has a truncation error: solved at {loop.resolution.label} with "
                f"the drift ({', '.join(f'{value:.5f}' for value in loop.drift)}), "
                f"ours agrees to {gap:.0e}"
            )
    return [(str(match.id), match.solution) for match in matches]


def _compare_steady(
    solutions: list[Solution], rows: list[Means]
) -> list[tuple[str, Solution | None]]:
    """As `_compare_orbits`, for a table of steady solutions."""
    found = [(row.name, row.nearest(solutions)) for row in rows]
    matched = [(name, s.kind, s.file.name) for name, s in found if s and s.file]
    print_table([("row", "kind", "file"), *matched], text_columns=[0, 1, 2])
    return found


def _retried(match: Match, solutions: Sequence[Solution], args: Namespace) -> Match:
    """Try a row that nothing matches again, at the table's resolution if that is known."""
    resolution = args.resolution or (match.row.has("resolution") and resolution_of(match.row))
    if not (resolution and (candidates := neighbours(solutions, match.target))):
        return match
    from rpo.convergence.stored.truncation import explained

    return explained(match, candidates, resolution, args.problem)


def _copy(solutions: Sequence[Solution], output: Path) -> None:
    writer = CatalogueWriter.open(output)
    new = writer.merge(list(readable(with_progress(solutions, "checking the files"))))
    log.info("%d new; %s now holds %d", new, output, len(writer.solutions()))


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
