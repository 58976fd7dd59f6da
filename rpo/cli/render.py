"""Solutions as text tables and as JSON."""

import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from itertools import groupby

from rpo.io.display import bound_as_text, resolution_text, shown_drift
from rpo.io.solution import ORBIT, Solution
from rpo.stability.spectrum import Spectrum

# Tables give exponents to four decimals. An error above this, which reaches them, is shown too.
VISIBLE_ERROR = 5e-4
# Six decimals show fewer than four digits of a parameter below this.
SMALL_VALUE = 1e-3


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
    """Print one line of JSON, with null for what is not finite."""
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
        inside = any(solution.spectrum.within for solution in alike)
        header = [
            *varying,
            *motion,
            "unstable",
            "lambda_1",
            "instability",
            *["unstable_within", "lambda_1_within"] * inside,
            "resolution",
            "symmetry",
            "file",
        ]
        rows = (_row(solution, varying, inside) for solution in alike)
        print_table([header, *rows], text_columns=(-2, -1))
        if any(solution.spectrum.undecided for solution in alike):
            print("+N? counts exponents that are zero within their error, so may or may not grow")


def as_json(solution: Solution, with_state: bool) -> dict[str, object]:
    """A solution as `rpo list --json` gives it."""
    plain = "problem kind period drift discrete resolution residual closure verified found"
    entry: dict[str, object] = {
        "file": str(solution.file),
        **{name: getattr(solution, name) for name in plain.split()},
        "parameters": dict(solution.parameters),
        **spectrum_as_json(solution.spectrum),
        "symmetry": asdict(solution.symmetry),
        "averages": dict(solution.averages),
        "settings": dict(solution.settings),
    }
    if with_state:
        state = solution.state()
        entry["state"] = {"real": state.real.tolist(), "imag": state.imag.tolist()}
    return entry


def spectrum_as_json(spectrum: Spectrum) -> dict[str, object]:
    """The keys that describe a spectrum. Unresolved exponents are in `exponent_bounds` alone."""
    return {
        "exponents": spectrum.exponents.tolist(),
        "frequencies": spectrum.values.imag.tolist(),
        "marginal": spectrum.marginal.tolist(),
        "exponent_error": spectrum.error,
        "exponent_errors": spectrum.errors.tolist(),
        "exponent_bounds": spectrum.bounds.tolist(),
        "unstable_dimension": spectrum.unstable_dimension,
        "undecided": spectrum.undecided,
        "edge": spectrum.edge,
        "total_instability": spectrum.total_instability,
        "dimension": spectrum.dimension,
        "family": spectrum.family,
        "within_subspace": spectrum_as_json(spectrum.within) if spectrum.within else None,
    }


def _stability(spectrum: Spectrum) -> list[str]:
    """The cells for the unstable dimension and the leading exponent."""
    count = f"{spectrum.unstable_dimension}" + f"+{spectrum.undecided}?" * bool(spectrum.undecided)
    if spectrum.leading_is_bound:
        return [count, bound_as_text(spectrum.leading_exponent)]
    if spectrum.marginal.all():
        return [count, "-"]
    error = spectrum.errors[~spectrum.marginal][0]
    leading = f"{round(spectrum.leading_exponent, 4) + 0.0:.4f}"
    return [count, leading + f"+-{error:.1g}" * bool(error > VISIBLE_ERROR)]


def _row(solution: Solution, varying: list[str], inside: bool) -> list[object]:
    spectrum, symmetry = solution.spectrum, solution.symmetry
    notes = [
        *symmetry.labels,
        *[f"closed by {solution.discrete}"] * bool(solution.discrete),
        *[f"winding {symmetry.winding}"] * (symmetry.winding is not None),
        *[f"rational k={symmetry.rational}"] * bool(symmetry.rational),
        *[f"[{solution.bifurcation}]"] * bool(solution.bifurcation),
        *[f"[{spectrum.family}-parameter family]"] * bool(spectrum.family),
        *["[not verified]"] * (not solution.verified),
    ]
    is_orbit = solution.kind == ORBIT
    return [
        *(_parameter(solution.parameters.get(name, math.nan)) for name in varying),
        *[f"{solution.period:#.7g}"] * is_orbit,
        *(f"{round(value, 5) + 0.0:.5f}" for value in shown_drift(solution)),
        *_stability(spectrum),
        f"{spectrum.total_instability:.4f}",
        *(_stability(spectrum.within) if spectrum.within else ["-", "-"] * inside),
        resolution_text(solution) or "-",
        " ".join(notes) or "-",
        solution.file.name if solution.file else "(not stored)",
    ]


def _parameter(value: float) -> str:
    return f"{value:.3e}" if 0 < abs(value) < SMALL_VALUE else f"{value:z.6f}"


def _finite(value: object) -> object:
    """JSON has no infinity or NaN, so they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
