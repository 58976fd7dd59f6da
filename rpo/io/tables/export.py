"""Write solutions as a compact table. docs/formats.md describes the columns."""

import csv
import io
import math
import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from itertools import count
from pathlib import Path

from rpo.core.errors import InputError
from rpo.io.atomic import write_atomically
from rpo.io.display import leading_exponent_text
from rpo.io.inputs import PathLike, Solutions, as_solutions, readable, require_folder_of
from rpo.io.solution import ORBIT, Solution
from rpo.io.tables.compare import nearest_orbit
from rpo.io.tables.means import Means
from rpo.io.tables.rows import as_cell, read_rows
from rpo.io.tables.state_cell import encode_states
from rpo.io.tables.targets import TableSubject, kind_of, target_of

# These suffixes promise a format that a table is not. One such as .out or .bak promises none.
_OTHER_FORMATS = re.compile(
    r"\.(h5|hdf5?|nc4?|mat|np[yz]|vt[kiu]|xdmf|xmf|zarr|parquet|pkl|xlsx?|ods"
    r"|tex|md|html?|xml|json|toml|ya?ml|py|pdf|png|svg|gz|zip)",
    re.IGNORECASE,
)


def export_table(
    solutions: Solutions, output: PathLike, *, ids_from: PathLike | None = None
) -> None:
    """Write solutions as a CSV table, from which `import_table` rebuilds them.

    A row takes a few hundred bytes for a small problem. docs/formats.md describes the columns.

    Args:
        solutions: A solution, several, or the path of a file or a catalogue.
        output: The file to write, such as `table.csv`. It is replaced whole, or not at all.
        ids_from: An earlier table, whose ids are kept for the solutions that it has.

    Raises:
        InputError: There is no solution, or `output` cannot be written or names another format.

    Example:
        >>> rpo.export_table(rpo.published("cgle", 14), "table.csv")
    """
    path = Path(output)
    if _OTHER_FORMATS.fullmatch(path.suffix) and not path.is_dir():
        raise InputError(f"a table is CSV, not {path.suffix}: name it {path.with_suffix('.csv')}")
    if not (chosen := list(readable(as_solutions(solutions)))):
        raise InputError("there is nothing to export: the catalogue is empty")
    require_folder_of(path)
    ids = range(1, len(chosen) + 1) if ids_from is None else _ids_like(chosen, Path(ids_from))
    rows = sorted(map(_cells, chosen, ids), key=lambda row: int(row["id"]))
    columns = list(dict.fromkeys(name for row in rows for name in row if name != "state"))
    text, delimiter = io.StringIO(), "\t" if path.suffix.lower() == ".tsv" else ","
    writer = csv.DictWriter(text, [*columns, "state"], delimiter=delimiter, lineterminator="\n")
    writer.writeheader()
    writer.writerows({column: as_cell(cell) for column, cell in row.items()} for row in rows)
    write_atomically(path, text.getvalue().encode(errors="replace"))


def how_found(solution: Solution) -> str:
    """The way by which a solution was first found, in a few words."""
    settings = solution.settings
    if "found_by" in settings:
        return str(settings["found_by"])
    guesses = [settings["guesses"]] if settings.get("guesses", "returns") != "returns" else []
    return " ".join([settings.get("method", ""), *guesses, *settings.get("subspace", ())])


def _cells(solution: Solution, number: int) -> dict[str, str]:
    spectrum, drifts = solution.spectrum, zip(solution.generators, solution.drift)
    parameters = (f"{name}={value!r}" for name, value in solution.parameters.items())
    return {
        "id": str(number),
        "problem": solution.problem,
        "parameters": " ".join(pair.removesuffix(".0") for pair in parameters),
        "kind": solution.kind,
        "period": f"{solution.period:.9g}",
        **{f"drift_{name}": f"{value:.9g}" for name, value in drifts},
        "discrete": solution.discrete or "",
        "unstable_dimension": str(spectrum.unstable_dimension),
        "largest_exponent": leading_exponent_text(spectrum),
        "total_instability": f"{spectrum.total_instability:.5g}",
        "dimension": f"{spectrum.dimension:.5g}" if math.isfinite(spectrum.dimension) else "",
        "symmetry": " ".join(solution.symmetry.labels),
        **{f"mean_{name}": f"{value:.6g}" for name, value in solution.averages.items()},
        "method": how_found(solution),
        "found": str(solution.found),
        "resolution": "x".join(map(str, solution.resolution)),
        "state": encode_states(solution),
    }


def _ids_like(solutions: Sequence[Solution], table: Path) -> list[int]:
    """An id for each solution: the table's own where it has the solution, or else a new one."""
    systems: dict[Hashable, list[Solution]] = defaultdict(list)
    for solution in solutions:
        systems[solution.system_key].append(solution)
    rows, known = read_rows(table, ["period"]), dict[Solution | None, int]()
    for alike in systems.values():
        subject = TableSubject.of_solution(alike[0])
        for row in (row for row in rows if not subject.objection(row)):
            if (kind := kind_of(row)) == ORBIT:
                found = nearest_orbit(alike, target_of(row, subject.group))
            else:
                means = Means.of(row, subject.observables)
                found = means.nearest((each for each in alike if each.kind == kind), slack=0)
            known.setdefault(found, row.id)
    fresh = count(max(row.id for row in rows) + 1)
    return [known[solution] if solution in known else next(fresh) for solution in solutions]
