"""Test a problem's declaration, and its compiled term, numerically."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from pathlib import Path

import numpy as np

from rpo.core.arrays import TAU, Array, flatten
from rpo.core.errors import InputError
from rpo.core.tolerances import SOLVE_ROUND_OFF
from rpo.domains.discretisation import discretise
from rpo.domains.regime import Regime
from rpo.equation.language.declaration import Equation
from rpo.equation.problem import Problem
from rpo.symmetry.group import Element
from rpo.timestepping.vector_field import linearised_field, vector_field

# Relative errors: of what is exact, of a smooth term that padding cannot dealias exactly, of a term
# with corners, whose spectrum falls slowly, and of a central difference.
EXACT, ALIASED, CORNERED, DIFFERENCED = 1e-10, 1e-3, 3e-2, 1e-6
DIFFERENCE_STEP = 1e-5
# Errors are measured against the nonlinear term, or a stiff linear part would hide them. This share
# of the linear part allows for its round-off.
LINEAR_SHARE = 1e-4
# Random states lie about the first of these centres where the rates are finite.
CENTRES = (0.0, 1.0, 10.0)
# If the rates have poles, states with this share of the amplitude are tried too.
SHRINK = 0.2
# The compiled term is also compared at these multiples of the states, beyond any branch points.
MAGNIFICATIONS = (1, 5)
# A relative change of the states that stands for the round-off in a long expression.
NUDGE = SOLVE_ROUND_OFF
# The modes along each axis of the random states, and the degree that holds most of their energy. A
# polynomial is dealiased exactly, so its states may fill the spectrum. Others must be smooth.
FULL, SMOOTH = (9, 9.0), (63, 1.5)
# If the smooth states would have more modes in all than this, they get the second number per axis.
MAX_MODES, FEW_MODES = 10_000, 15
# So many states are drawn beyond the number of fields, as the rates may not be finite at some.
SPARE_STATES = 12
# A drift along each generator that is no simple fraction of a turn.
GENERIC_DRIFT = 0.7


@dataclass(frozen=True)
class Finding:
    """One test of `rpo.check`: its `subject`, its relative `error`, and whether it `passed`."""

    subject: str
    error: float
    tolerance: float
    meaning: str
    """What is wrong if the error exceeds the tolerance."""

    @property
    def passed(self) -> bool:
        return self.error <= self.tolerance

    def __str__(self) -> str:
        verdict = "ok" if self.passed else f"FAILED: {self.meaning}"
        return f"{self.subject}: relative error {self.error:.1e}, {verdict}"


def check(problem: Problem | str | Path | Callable[..., Equation]) -> list[Finding]:
    """Test the compiled term, its derivatives, the symmetries, the means and the dealiasing.

    Each is tried on random states, at the problem's parameters.

    Args:
        problem: An `rpo.Problem`, or anything that names one.

    Returns:
        One finding for each test, with its `subject`, its relative `error` and whether it `passed`.

    Raises:
        InputError: The problem cannot be loaded or compiled, or no grid resolves its coefficients.

    Example:
        >>> [str(finding) for finding in rpo.check("ks") if not finding.passed]
        []
    """
    trial = _Trial(problem if isinstance(problem, Problem) else Problem(problem))
    if not len(trial.states):
        return [Finding("rates", np.inf, 0, "they are not finite at random states; set a `centre`")]
    with np.errstate(all="ignore"):
        return [*trial.symmetries(), *trial.dealiasing(), *trial.compiled()]


@lru_cache(maxsize=8)
def require_sound(problem: Problem, symmetries_only: bool = False) -> None:
    """Raise InputError at the first failed finding.

    With `symmetries_only`, only those of the symmetries and of the compiled term count. The others
    may rightly differ from one value of a parameter to another.
    """
    with np.errstate(all="ignore"):
        if not symmetries_only:
            findings = check(problem)
        elif len((trial := _Trial(problem)).states):
            findings = [*trial.symmetries(), next(trial.compiled())]
        else:
            findings = []
    for finding in findings:
        if not finding.passed:
            raise InputError(f"{problem.name}: {finding}")


class _Trial:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem = problem.scaled(None)
        space, definition, self._rng = problem.space, problem.definition, np.random.default_rng(0)
        count, self._width = FULL if definition.is_polynomial else SMOOTH
        if not definition.is_polynomial and math.prod(space.domain.cube(count)) > MAX_MODES:
            count = FEW_MODES
        self._shape = shape = problem.resolving(space.domain.cube(count))
        is_exact = definition.is_polynomial or space.regime is Regime.ODE
        self._tolerance = EXACT if is_exact else CORNERED if definition.has_corners else ALIASED
        declared = problem.declared_scales()
        centres = [declared["centre"]] if "centre" in declared else CENTRES
        amplitude = declared.get("amplitude", 1.0) / 2
        noise = np.array([self._random() for _ in range(SPARE_STATES + len(space.fields))])

        def draw(centre: float, size: float) -> bool:
            self._amplitude = size
            states = self._where_finite(size * noise + space.uniform(centre, shape))
            self.states = states[: len(space.fields) + 2]
            return bool(len(self.states))

        # A large field comes near a pole at some node. Aliasing and round-off there fail any test.
        self._avoids_poles = definition.has_poles and not is_exact
        if self._avoids_poles:
            for size, centre in product((amplitude, SHRINK * amplitude), centres[:2]):
                with np.errstate(all="ignore"):
                    if draw(centre, size) and next(self.dealiasing()).passed:
                        return
        for centre in centres:
            if draw(centre, amplitude):
                return

    def symmetries(self) -> Iterator[Finding]:
        problem, group, states = self.problem, self.problem.group, self.states
        rates = vector_field(problem, states)
        elements = {
            name: Element(GENERIC_DRIFT * row) for name, row in zip(group.names, np.eye(len(group)))
        }
        elements |= {name: group.identity(name) for name in group.discrete}
        for name, element in elements.items():
            moved = group.move(element, states)
            gap = vector_field(problem, moved) - group.act(element, rates)
            gap += moved - problem.space.project(moved)  # it must respect the walls too
            meaning = "the equation does not have it"
            yield Finding(f"symmetry {name!r}", self._relative(gap), self._tolerance, meaning)
        for field in problem.space.angles:
            turn = problem.space.uniform(TAU * np.eye(len(states[0]))[field], self._shape)
            error = self._relative(vector_field(problem, states + turn) - rates)
            if field >= len(problem.space.declared.fields):
                yield Finding("forcing period", error, EXACT, "the rates do not repeat after it")
            else:
                meaning = "the rates change when it gains 2π"
                yield Finding(f"angle {problem.space.fields[field]}", error, EXACT, meaning)
        for name in group.discrete:
            moved = group.reflect(name, group.tangents(states))
            tangents = group.tangents(group.reflect(name, states))
            gap = moved - np.tensordot(group.conjugation(name).T, tangents, 1)
            if (error := float(np.linalg.norm(gap) / np.linalg.norm(states))) > EXACT:
                meaning = "it turns a continuous symmetry into one that is not declared"
                yield Finding(f"symmetry {name!r}", error, EXACT, meaning)

    def dealiasing(self) -> Iterator[Finding]:
        """The rates on a much finer grid, and whether their means are as declared."""
        problem, space = self.problem, self.problem.space
        points = tuple((problem.definition.degree + 2) * count for count in self._shape)
        fine = problem.rates(self.states, points, held=False)
        gap: Array = fine * space.free(self._shape) - vector_field(problem, self.states)
        meaning = "the rates differ from those on a fine grid; is each term smooth and periodic?"
        yield Finding("dealiasing", self._relative(gap), self._tolerance, meaning)
        if space.regime is Regime.ODE:
            return
        means = space.uniform_part(fine).reshape(len(fine), -1).T
        has_mean = space.admits_mean & ~problem.group.added.any(axis=0)
        for name, held, mean in zip(
            np.array(space.fields)[has_mean], np.array(space.zero_mean)[has_mean], means[has_mean]
        ):
            error = self._relative(mean)
            if held:
                yield Finding(f"mean of {name}", error, self._tolerance, "it does not stay at zero")
            elif error < EXACT:
                meaning = f"it is conserved, so solutions are not isolated; add zero_mean=[{name}]"
                yield Finding(f"mean of {name}", np.inf, 0, meaning)
        means = means[has_mean & ~np.array(space.zero_mean)]
        if 1 < len(means) <= len(fine) and self._relative(np.linalg.svd(means)[1][-1]) < EXACT:
            meaning = "a sum of them is conserved; make that sum a field, and list it in zero_mean"
            yield Finding("means", np.inf, 0, meaning)

    def compiled(self) -> Iterator[Finding]:
        """The generated C against the user's own expression, on the very same grid."""
        problem, definition = self.problem, self.problem.definition
        grid = problem.space.domain.padded(self._shape, definition.degree)
        # Only the kernels truncate the operand of a nonlocal operator.
        tolerance = self._tolerance if definition.operands else EXACT
        errors = [0.0]
        stays_small = definition.operands or self._avoids_poles
        for factor in MAGNIFICATIONS[:1] if stays_small else MAGNIFICATIONS:
            if len(states := self._where_finite(factor * self.states)):
                written, nudged = (problem.rates(f * states, grid) for f in (1, 1 + NUDGE))
                gap = np.abs(vector_field(problem, states) - written)
                # Where NumPy overflows, or round-off in the state matters, it is no judge.
                gap = np.fmax(gap - np.abs(nudged - written), 0)
                errors.append(self._relative(gap, states))
        meaning = "it differs from the expression as NumPy evaluates it; please report this"
        yield Finding("compiled term", float(np.max(errors)), tolerance, meaning)

        direction, step = self._random(), DIFFERENCE_STEP * self._amplitude
        sides = self.states[0] + np.multiply.outer([step, -step], direction)
        ahead, behind = problem.rates(sides, grid)
        exact = next(linearised_field(problem, self.states, direction[None]))[0]
        error = self._relative(self._amplitude * (exact - (ahead - behind) / (2 * step)))
        meaning = "they differ from finite differences; is the nonlinear term smooth?"
        yield Finding("derivatives", error, max(DIFFERENCED, self._tolerance), meaning)

    def _random(self) -> Array:
        return self.problem.space.random(self._rng, self._shape, self._width)

    def _where_finite(self, states: Array) -> Array:
        with np.errstate(all="ignore"):
            sizes = np.linalg.norm(flatten(vector_field(self.problem, states)), axis=1)
        return states[np.isfinite(sizes)]

    def _relative(self, gap: Array, states: Array | None = None) -> float:
        problem, states = self.problem, self.states if states is None else states
        discretisation = discretise(problem.space, self._shape)
        linear = problem.linear_operator(discretisation.modes)(discretisation.pack(states))
        nonlinear = discretisation.pack(vector_field(problem, states)) - linear
        size = np.linalg.norm(nonlinear) + LINEAR_SHARE * np.linalg.norm(linear)
        return float(np.linalg.norm(gap) / (size or 1.0))
