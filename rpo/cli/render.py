"""Solutions as text tables and as JSON."""

import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from itertools import groupby
from typing import Any

from rpo.storage.solution import ORBIT, Solution


def print_table(rows: Iterable[Sequence[object]], text_columns: Sequence[int] = ()) -> None:
    """Align numbers on the right, and the columns in `text_columns` on the left."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells)]
    left = {column % len(widths) for column in text_columns}
    for row in cells:
        padded = [
            c.ljust(w) if i in left else c.rjust(w) for i, (c, w) in enumerate(zip(row, widths))
        ]
        print("  ".join(padded).rstrip())


def print_json(value: object) -> None:
    print(json.dumps(_finite(value)))


def print_solutions(solutions: Sequence[Solution]) -> None:
    """Tables like Table A.1 of the paper: one for each problem and kind."""
    for number, ((_, kind), run) in enumerate(groupby(solutions, lambda s: (s.problem, s.kind))):
        alike = list(run)
        first = alike[0]
        varying = [
            n for n, v in first.parameters.items() if any(s.parameters.get(n) != v for s in alike)
        ]
        plural = kind.replace("ium", "ia") if "ium" in kind else f"{kind}s"
        counted = f"{len(alike)} {kind if len(alike) == 1 else plural}"
        title = f"{first.problem if varying else first.system}: {counted}"
        print("\n" * bool(number) + title)
        motion = (
            ["T", *first.generators]
            if kind == ORBIT
            else [f"{name}/T" for name in first.generators]
        )
        header = [
            *varying,
            *motion,
            "unstable",
            "lambda_1",
            "instability",
            "resolution",
            "symmetry",
            "file",
        ]
        print_table(
            [header, *(_row(solution, varying) for solution in alike)], text_columns=(-2, -1)
        )


def as_json(solution: Solution, with_state: bool) -> dict[str, Any]:
    spectrum = solution.spectrum
    plain = "problem kind period drift discrete resolution residual closure verified found"
    entry = {
        "file": str(solution.file),
        **{name: getattr(solution, name) for name in plain.split()},
        "parameters": dict(solution.parameters),
        "exponents": spectrum.exponents.tolist(),
        "frequencies": spectrum.values.imag.tolist(),
        "marginal": spectrum.marginal.tolist(),
        "exponent_error": spectrum.error,
        "unstable_dimension": spectrum.unstable_dimension,
        "total_instability": spectrum.total_instability,
        "dimension": spectrum.dimension,
        "symmetry": asdict(solution.symmetry),
        "averages": dict(solution.averages),
        "settings": dict(solution.settings),
    }
    if with_state:
        state = solution.state()
        entry["state"] = {"real": state.real.tolist(), "imag": state.imag.tolist()}
    return entry


def _row(solution: Solution, varying: list[str]) -> list[object]:
    spectrum, symmetry = solution.spectrum, solution.symmetry
    notes = [
        *symmetry.labels,
        *[f"closed by {solution.discrete}"] * bool(solution.discrete),
        *[f"winding {symmetry.winding}"] * (symmetry.winding is not None),
        *[f"rational k={symmetry.rational}"] * bool(symmetry.rational),
        *[f"[{solution.bifurcation}]"] * bool(solution.bifurcation),
        *["[not verified]"] * (not solution.verified),
    ]
    is_orbit = solution.kind == ORBIT
    return [
        *(f"{solution.parameters.get(name, math.nan):.6f}" for name in varying),
        *[f"{solution.period:#.7g}"] * is_orbit,
        *(f"{round(value, 5) + 0.0:.5f}" for value in solution.drift),
        spectrum.unstable_dimension,
        f"{spectrum.leading_exponent:.4f}",
        f"{spectrum.total_instability:.4f}",
        "x".join(map(str, solution.resolution[: None if is_orbit else -1])) or "-",
        " ".join(notes) or "-",
        solution.file.name if solution.file else "(not stored)",
    ]


def _finite(value: Any) -> Any:
    """JSON has no infinity or NaN, so they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
