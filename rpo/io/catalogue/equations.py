"""Decide whether a stored solution belongs to an equation, though a user may have edited it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from rpo.io.solution import ORBIT, Solution, system_key
from rpo.symmetry.group import Group

if TYPE_CHECKING:
    from rpo.equation.problem import Problem
    from rpo.parallel.job import Comm

# A solution still solves an equation if its residual is below this many times the stored one, or
# below this share of its coefficients, which covers the round-off of a rearranged equation.
RESIDUAL_GROWTH, RESIDUAL_FLOOR = 100, 1e-9


@dataclass(frozen=True, eq=False)
class StatedEquation:
    """An equation as a problem states it, or as a solution records it."""

    name: str
    text: str
    parameters: Mapping[str, float]
    group: Group
    problem: Problem | None = None
    """If the problem is at hand, residuals can be computed."""

    @classmethod
    def of_problem(cls, problem: Problem) -> StatedEquation:
        text = problem.definition.text
        return cls(problem.name, text, problem.parameters, problem.group, problem)

    @classmethod
    def of_solution(cls, solution: Solution) -> StatedEquation:
        return cls(solution.problem, solution.equation, solution.parameters, solution.group)

    @property
    def system_key(self) -> Hashable:
        return system_key(self.name, self.parameters)

    @property
    def setting(self) -> Hashable:
        """What the text does not tell: the kinds of field, the domain and the generators."""
        return _setting(self.group)

    def has_setting_of(self, solution: Solution) -> bool:
        """Whether a solution at the same parameters has the same `setting`."""
        return _setting(solution.group) == self.setting

    def is_equation_of(self, solution: Solution, comm: Comm | None = None) -> bool:
        """Whether a solution's equation is this one, however either is written.

        The tests go from cheap to dear: equal texts, equal rates at random states, and a small
        residual. The residual can overrule the rates for an orbit, but not for a steady solution,
        which many equations share: think of zero. The ranks of `comm` call this together.
        """
        if solution.equation == self.text:
            return True
        from rpo.io.catalogue.equation_text import have_equal_rates  # it loads SymPy

        texts, parameters = (solution.equation, self.text), (solution.parameters, self.parameters)
        are_equal = have_equal_rates(texts, parameters, solution.group.space)
        if are_equal:
            return True
        if self.problem is None or (are_equal is False and solution.kind != ORBIT):
            return False
        return _solves(self.problem, solution, comm)


class EquationExamples:
    """A few solutions that stand for all the equations among many."""

    def __init__(self) -> None:
        self._by_name_and_text: dict[str, dict[str, Solution]] = defaultdict(dict)
        self._by_system: dict[Hashable, Solution] = {}

    def add(self, solution: Solution) -> None:
        """Keep one example of each text, an orbit if there is one, and one of each system."""
        by_text = self._by_name_and_text[solution.problem]
        if solution.equation not in by_text or solution.kind == ORBIT:
            by_text[solution.equation] = solution
        self._by_system[solution.system_key] = solution

    def relevant_to(self, equation: StatedEquation) -> list[Solution]:
        """An example of each text under the equation's name, and then one at its parameters."""
        examples = list(self._by_name_and_text[equation.name].values())
        if equation.system_key in self._by_system:
            examples.append(self._by_system[equation.system_key])
        return examples


def _setting(group: Group) -> Hashable:
    return replace(group.space, scales=()), group.names


def _solves(problem: Problem, solution: Solution, comm: Comm | None) -> bool:
    """Whether a solution solves the problem's equation, at the solution's own parameters."""
    from rpo.systems.system import residual_norm  # it loads MPI

    if not solution.parameters.keys() <= problem.parameters.keys():
        return False
    problem = problem.with_parameters(**solution.parameters)
    loop = solution.distributed_loop(comm)
    if _setting(loop.group) != _setting(problem.group):
        return False
    allowed = RESIDUAL_GROWTH * solution.residual + RESIDUAL_FLOOR * loop.norm()
    return residual_norm(problem, loop.on(problem.group)) <= allowed
