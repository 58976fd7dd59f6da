"""Commands that compute averages."""

from argparse import Namespace
from collections.abc import Mapping

import rpo
from rpo.cli.parser import given
from rpo.cli.render import print_json, print_table
from rpo.statistics.attractors import Attractor, Estimate


def lyapunov(args: Namespace) -> None:
    """Print the exponents and averages of each attractor."""
    problem = rpo.Problem(args.problem, **dict(args.parameters))
    result = rpo.lyapunov(
        problem, **given(args, "time", "trajectories", "count", "seed", "minutes")
    )
    if args.json:
        attractors = [_as_json(attractor) for attractor in result.attractors]
        left_out = {"runaways": result.runaways, "unsettled": result.unsettled}
        return print_json({**attractors[0], "attractors": attractors, **left_out})
    total = sum(attractor.trajectories for attractor in result.attractors)
    print(f"{problem}: {total} trajectories of length {result.time:.4g}")
    if result.runaways:
        print(f"{result.runaways} more ran away, and are left out")
    if result.unsettled:
        print(f"{result.unsettled} more had not settled, and are left out")
    for attractor in result.attractors:
        print(f"{attractor.name}, reached by {attractor.trajectories}")
        pairs = enumerate(zip(attractor.exponents, attractor.errors), 1)
        exponents = {f"lambda_{i}": Estimate(*pair) for i, pair in pairs}
        estimates = {**exponents, **_overall(attractor), **attractor.averages}
        rows = [[name, *_cells(estimate)] for name, estimate in estimates.items()]
        print_table([["", "value", "+-"], *rows], text_columns=[0])


def average(args: Namespace) -> None:
    """Print what a catalogue's orbits predict, beside the typical values."""
    result = rpo.average(args.path, **given(args, "weights", "time", "seed", "problem", "minutes"))
    if args.json:
        typical = {"typical": _values(result.typical), "errors": _errors(result.typical)}
        return print_json({**vars(result), **typical})
    header, rows = ["", "typical", "+-"], []
    header += [cell for scheme in result.predicted for cell in (scheme, "off by")]
    for name, estimate in result.typical.items():
        rows.append([name, *_cells(estimate)])
        for value in (predictions[name] for predictions in result.predicted.values()):
            miss = f"{value / estimate.value - 1:+.1%}" if estimate.value else "-"
            rows[-1] += [f"{value:#.5g}", miss]
    print(f"predictions from {result.orbits} orbits, beside {result.attractor}")
    print_table([header, *rows], text_columns=[0])
    if result.zeta is not None:
        print(f"the truncated zeta function is {result.zeta:.2g}; `cycles` needs it near 0")


def _overall(attractor: Attractor) -> dict[str, Estimate]:
    return {"dimension": attractor.dimension, "total_instability": attractor.total_instability}


def _as_json(attractor: Attractor) -> dict[str, object]:
    return {
        "attractor": attractor.name,
        "kind": attractor.kind,
        "exponents": attractor.exponents.tolist(),
        **_values(_overall(attractor)),
        "averages": _values(attractor.averages),
        "errors": {
            "exponents": attractor.errors.tolist(),
            **_errors(_overall(attractor)),
            "averages": _errors(attractor.averages),
        },
        "step_errors": attractor.step_errors.tolist(),
        "time": attractor.time,
        "trajectories": attractor.trajectories,
    }


def _values(estimates: Mapping[str, Estimate]) -> dict[str, float]:
    return {name: estimate.value for name, estimate in estimates.items()}


def _errors(estimates: Mapping[str, Estimate]) -> dict[str, float]:
    return {name: estimate.error for name, estimate in estimates.items()}


def _cells(estimate: Estimate) -> list[str]:
    """The value, and an error that is no smaller than its rounding."""
    shown = f"{estimate.value:#.5g}"
    return [shown, f"{max(estimate.error, abs(float(shown) - estimate.value)):.2g}"]
