"""The figures of solutions as text, and as the HTML tables that a notebook shows."""

from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from decimal import ROUND_CEILING, Context
from html import escape
from typing import TYPE_CHECKING

from rpo.core.errors import InputError

if TYPE_CHECKING:
    from rpo.io.solution import Solution
    from rpo.stability.spectrum import Spectrum

# A longer catalogue shows this many of its solutions.
MAX_ROWS = 25
# Drifts are shown with this many decimals, as in the paper's table.
DRIFT_DECIMALS = 5
# The drifts that give the identity, by equation and parameters. This saves opening most files.
_full_turns: dict[Hashable, list[float]] = {}


def solution_text(solution: "Solution") -> str:
    """A solution in a few words, such as "ks orbit with T=16.31481, S=2.86338"."""
    figures = _figures(solution)
    period, closing = figures["period"], figures["closed by"]
    parts = [period and f"T={period}", figures["drift"], closing and f"closed by {closing}"]
    details = ", ".join(filter(None, parts))
    return f"{solution.problem} {solution.kind}" + f" with {details}" * bool(details)


def shown_drift(solution: "Solution") -> list[float]:
    """The drift, rounded for display. One that rounds to a full turn is shown as zero."""
    drift = [round(value, DRIFT_DECIMALS) + 0.0 for value in solution.drift]
    if solution.kind != "orbit" or not any(drift):
        return drift
    key = solution.system_key, solution.equation, solution.generators
    with suppress(InputError):  # a damaged file is reported where its loop is needed
        if key not in _full_turns:
            group = solution.group
            _full_turns[key] = (group.periods * group.wraps).round(DRIFT_DECIMALS).tolist()
        return [0.0 if value == turn else value for value, turn in zip(drift, _full_turns[key])]
    return drift


def resolution_text(solution: "Solution", times: str = "x") -> str:
    """The resolution, without that in time if the solution is steady."""
    return times.join(map(str, solution.resolution[: None if solution.kind == "orbit" else -1]))


def solution_html(solution: "Solution") -> str:
    """A solution's figures, one to a row."""
    figures = _figures(solution) | {
        "residual": f"{solution.residual:.1e}",
        "closure": f"{solution.closure:.1e}",
        **{f"mean {name}": f"{value:.6g}" for name, value in solution.averages.items()},
        "file": str(solution.file or "not stored"),
    }
    rows = (f"<tr>{_cells('th', [k])}{_cells('td', [v])}</tr>" for k, v in figures.items() if v)
    return _table(solution.system, rows)


def catalogue_html(title: str, solutions: Sequence["Solution"]) -> str:
    """The first solutions of a catalogue, one to a row, with the index of each."""
    shown = solutions[:MAX_ROWS]
    title += f": {len(solutions)} solution{'s' * (len(solutions) != 1)}"
    title += f", of which the first {len(shown)}" * (len(shown) < len(solutions))
    if len({solution.system_key for solution in solutions}) == 1:
        title += f" of {shown[0].system}"
    rows = [{"": str(i), **_differences(s, solutions), **_figures(s)} for i, s in enumerate(shown)]
    columns = [
        name
        for name in dict.fromkeys(name for row in rows for name in row)
        if any(row.get(name) for row in rows)
    ]
    body = (_cells("td", (row.get(name, "") for name in columns)) for row in rows)
    return _table(title, (f"<tr>{cells}</tr>" for cells in (_cells("th", columns), *body)))


def bound_as_text(bound: float) -> str:
    """An upper bound to three digits, rounded upwards so that it stays one."""
    return f"<{float(Context(3, ROUND_CEILING).create_decimal(float(bound))):g}"


def leading_exponent_text(spectrum: "Spectrum") -> str:
    """The leading exponent to five digits. A bound is marked, and rounded upwards to stay one."""
    if not spectrum.leading_is_bound:
        return f"{spectrum.leading_exponent:.5g}"
    return bound_as_text(spectrum.leading_exponent)


def _differences(solution: "Solution", others: Sequence["Solution"]) -> dict[str, str]:
    """Its problem, or else those of its parameters, in which it differs from any of the others."""
    if any(other.problem != solution.problem for other in others):
        return {"problem": solution.system}
    return {
        name: f"{value:.7g}"
        for name, value in solution.parameters.items()
        if any(other.parameters.get(name) != value for other in others)
    }


def _figures(solution: "Solution") -> dict[str, str]:
    spectrum, is_orbit = solution.spectrum, solution.kind == "orbit"
    notes = [solution.bifurcation, None if solution.verified else "not verified"]
    moves = solution.kind != "equilibrium"
    names = [name if is_orbit else f"{name}/T" for name in solution.generators if moves]
    return {
        "kind": solution.kind,
        "period": f"{solution.period:#.7g}" * is_orbit,
        "drift": ", ".join(f"{n}={value:.10g}" for n, value in zip(names, shown_drift(solution))),
        "closed by": solution.discrete or "",
        "unstable dimension": f"{spectrum.unstable_dimension}"
        + f"+{spectrum.undecided}?" * bool(spectrum.undecided),
        "leading exponent": leading_exponent_text(spectrum),
        "symmetry": " ".join(solution.symmetry.labels),
        "resolution": resolution_text(solution, "×"),
        "note": ", ".join(filter(None, notes)),
    }


def _cells(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def _table(caption: str, rows: Iterable[str]) -> str:
    return f"<table>{_cells('caption', [caption])}{''.join(rows)}</table>"
