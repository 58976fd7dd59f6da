"""Take one guess to its outcome, and leave off as soon as that is known."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from rpo.convergence.attempts import converge
from rpo.convergence.context import Context
from rpo.convergence.reduction import Audits
from rpo.convergence.steps import finish, refine_fully, refine_once, solve_coarsely
from rpo.core.errors import Failure
from rpo.core.tolerances import TOLERANCES
from rpo.io.settings import Settings
from rpo.orbits.loop import Loop
from rpo.searching.goals.goal import Convergence, Goal
from rpo.searching.known import Key, KnownSolutions, coarse_key, cycle_key
from rpo.searching.options import SearchOptions
from rpo.searching.outcome import Guess, GuessOutcome, Result
from rpo.survey.ode_segment import cycle_loop
from rpo.timestepping.lsoda import Track


@dataclass(frozen=True)
class Evaluation:
    """The steps from a guess to a solution: solve coarsely, refine once, refine fully, verify.

    Each step costs more than all before it. So after each, the loop is dropped if the goal objects
    to it or if it is known. All ranks of `context.comm` take the steps together, and follow their
    leader's decisions.
    """

    context: Context
    goal: Goal
    known: KnownSolutions
    options: SearchOptions
    settings: Settings
    """What a solution records of its search."""
    audits: Audits | None = None
    """The record of checks on apparent repeats of shorter orbits. With None, all are checked."""

    def outcome(self, guess: Guess) -> GuessOutcome:
        """What a guess leads to."""
        curve = guess.curve
        if isinstance(curve, Track):
            return GuessOutcome(
                guess, *self._once(cycle_key(curve), partial(self._from_cycle, curve))
            )

        solver = replace(self.context.solver, longest_period=self.goal.longest_period(curve))
        context, start = replace(self.context, solver=solver), curve.on(self.context.problem.group)
        coarse = solve_coarsely(context, start, hold=guess.holds_drift, audits=self.audits)
        if isinstance(coarse, Failure):
            return GuessOutcome(guess, coarse)
        loop = coarse.loop.gathered()
        if objection := self._objection(loop, Convergence.COARSE):
            return GuessOutcome(guess, objection, coarse=loop)
        key = coarse_key(loop, self.options.same_coarse)
        result, is_new = self._once(key, partial(self._from_coarse, loop, guess.is_upsampled))
        return GuessOutcome(guess, result, is_new, loop, coarse.is_repeat)

    def finished(self, loop: Loop) -> Result:
        """The last steps, for a loop that has been refined once."""
        loop, discrete = self.goal.final_form(loop)
        refined = refine_fully(self.context, loop, discrete)
        if isinstance(refined, Failure):
            return refined, False
        if objection := self._objection(refined, Convergence.FINAL):
            return objection, False
        if stored := self.known.find(refined, TOLERANCES.same_solution):
            return stored, False
        solution = finish(self.context, refined, discrete, self.settings)
        return (solution, False) if isinstance(solution, Failure) else self.goal.accept(solution)

    def _once(self, key: Key, compute: Callable[[], Result]) -> Result:
        """The remembered result for a key, or else a computed one, which is then remembered."""
        ranks, deadline = self.context.ranks, self.context.deadline
        if earlier := ranks.on_leader(partial(self.known.recall, key)):
            return earlier, False
        result, is_new = compute()
        # A failure after the deadline says nothing about the solution, which may yet be finished.
        if not (isinstance(result, Failure) and deadline.passed()):
            self.known.remember(key, result)
        return result, is_new

    def _from_cycle(self, cycle: Track) -> Result:
        loop = cycle_loop(self.context.problem, cycle)
        if isinstance(loop, Failure):
            return Failure(loop.reason, f"its trajectories {loop}"), False
        return self._from_coarse(loop, is_upsampled=False)

    def _from_coarse(self, coarse: Loop, is_upsampled: bool) -> Result:
        coarse = coarse.distributed(self.context.comm)
        if is_upsampled:
            loop = converge(self.context, coarse, TOLERANCES.intermediate_residual)
        else:
            loop = refine_once(self.context, coarse)
        if isinstance(loop, Failure):
            return loop, False
        if objection := self._objection(loop, Convergence.INTERMEDIATE):
            return objection, False
        if stored := self.known.find(loop, self.options.same_intermediate):
            return stored, False
        return self.finished(loop)

    def _objection(self, loop: Loop, stage: Convergence) -> Failure | None:
        """All ranks compute the goal's answer, which may be collective. The leader's counts."""
        return self.context.ranks.agree(self.goal.objection(loop, stage))
