"""Filter and sort solutions as the flags of `rpo list` say."""

import math
from argparse import Namespace
from collections.abc import Callable, Sequence

from rpo.core.errors import InputError
from rpo.io.inputs import as_kind, whole
from rpo.io.solution import ORBIT, Solution

_KEYS: dict[str, Callable[[Solution], float]] = {
    "period": lambda s: s.period,
    "exponent": lambda s: s.spectrum.leading_exponent,
    "instability": lambda s: s.spectrum.total_instability,
    "dimension": lambda s: s.spectrum.unstable_dimension,
    "symmetry": lambda s: not s.symmetry.labels,
    "winding": lambda s: math.inf if s.symmetry.winding is None else abs(s.symmetry.winding),
    "rational": lambda s: s.symmetry.rational or math.inf,
    "found": lambda s: -s.found,
}


def select(solutions: Sequence[Solution], args: Namespace) -> list[Solution]:
    """Those that pass every filter, in the order asked for."""
    tests: list[Callable[[Solution], bool]] = []
    if args.kind:
        kind = as_kind(args.kind)
        tests.append(lambda s: s.kind == kind)
    if args.period:
        tests += [lambda s: s.kind == ORBIT, _within("period", args.period)]
    if args.instability:
        tests.append(_within("instability", args.instability))
    if args.symmetry:
        wanted = {label.replace(" ", "") for label in args.symmetry}
        tests.append(lambda s: wanted <= {*(s.symmetry.labels or ["none"]), *s.symmetry.fixed_by})
    if args.winding is not None:
        tests.append(lambda s: _KEYS["winding"](s) == abs(args.winding))
    if args.rational:
        tests.append(lambda s: s.symmetry.rational is not None)
    if args.unstable_dimension is not None:
        tests.append(lambda s: s.spectrum.unstable_dimension == args.unstable_dimension)
    chosen = [solution for solution in solutions if all(test(solution) for test in tests)]
    if args.sort == "symmetry":  # the sort is stable, so equal labels then stay together
        chosen.sort(key=lambda s: s.symmetry.labels)
    if args.sort:
        chosen.sort(key=lambda s: (s.problem, s.kind != ORBIT, s.kind, _KEYS[args.sort](s)))
    return chosen if args.limit is None else chosen[: whole("--limit", args.limit, 1)]


def _within(name: str, bounds: Sequence[float]) -> Callable[[Solution], bool]:
    if not bounds[0] <= bounds[1]:
        raise InputError(
            f"the {name} range is reversed or not a number: {bounds[0]:g} to {bounds[1]:g}"
        )
    return lambda solution: bounds[0] <= _KEYS[name](solution) <= bounds[1]
