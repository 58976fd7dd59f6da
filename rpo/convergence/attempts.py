"""Single solves of a loop at its own resolution, in units in which its fields are alike."""

from __future__ import annotations

import math
from collections.abc import Callable

from mpi4py import MPI

from rpo.convergence.collapse import Watch
from rpo.convergence.conserved import member_of_family
from rpo.convergence.verification.residual import (
    FINE,
    RESIDUAL,
    ROUGH,
    round_off,
    term_size,
    tolerance_for,
)
from rpo.core.errors import NotFound
from rpo.equation.problem import Problem
from rpo.orbits import least_period as periods
from rpo.orbits.decay import units_of
from rpo.orbits.loop import Loop
from rpo.parallel.job import Comm
from rpo.solvers.snes import NEAR_ROUND_OFF, Method, SolverFailure, Stage, run_snes
from rpo.systems.choice import ranks_for, system_for
from rpo.timestepping.rates import rate_of

# The relative residual of the rough stage must also fall to this share of the loop's relative
# swing, or any small oscillation on a large mean would pass. A swing below the second figure is
# that of a steady state, and would ask for less than round-off.
ROUGH_SHARE_OF_SWING, SMALLEST_SWING = 1e-3, 1e-9
# A loop's error is its residual times about σT, so a long loop may pass with no orbit near it.
# Beyond this σT a search on a line lowers the tolerance in step, as far as single precision allows.
USUAL_SPAN, STRICTEST = 15.0, 1 / 6
# Levenberg-Marquardt crawls on an ODE's loop with more points than this, without and with a clock.
MAX_ROUGH_POINTS = {False: 2048, True: 400}
# If Newton's method changes the period by this share, it may have slid along a family of orbits.
SLIDE = 1e-3
# A family is looked for on loops of up to this many points in time.
MAX_FAMILY_POINTS = 1024
# A refinement that is under way when time is up may go on for this long.
GRACE_SECONDS = 5.0


class Solves:
    """The rough and the refining solve. Loops come and go in the units of `problem`.

    A solve that fails raises NotFound, with a SolverFailure as reason.
    """

    def __init__(self, problem: Problem, method: Method, comm: Comm) -> None:
        self.problem, self.method = problem, method
        self.comm = comm if problem.space.dimension else MPI.COMM_SELF
        self.checkpoint: Callable[[Loop], None] | None = None
        """Called with each iterate of Newton's method."""
        self.deadline = math.inf
        """When a rough solve gives up, by `time.monotonic`. Newton's method has some grace."""
        self.has_guesses_to_spare = False
        """Whether a doubtful orbit of a PDE is better dropped early than pursued."""

    def rough(
        self, guess: Loop, hold: bool = False, watch: Watch | None = None, longest: float = math.inf
    ) -> Loop:
        """A guess solved roughly at its own resolution. `hold` fixes the period and drift."""
        loop, _, failure = self.descend(guess, hold, watch, longest)
        if failure:
            raise NotFound(failure)
        return loop

    def descend(
        self, guess: Loop, hold: bool = False, watch: Watch | None = None, longest: float = math.inf
    ) -> tuple[Loop, float, SolverFailure | None]:
        """Where Levenberg-Marquardt ends, the relative residual there, and why if not converged.

        It pads no more than a quadratic term needs, since aliasing is no worse than truncation.
        Its damped steps need no phase condition, so `method.phase` has no part in it.
        `watch` is shown each iterate, and may end the solve by raising. So does a period beyond
        `longest`.
        """
        problem, guess = self._balanced(guess)
        rate = rate_of(problem, guess)
        size = term_size(guess, rate)
        swing = periods.unsteadiness(guess, ROUGH / ROUGH_SHARE_OF_SWING)
        tolerance = size * ROUGH
        if swing > SMALLEST_SWING:
            tolerance = size * min(ROUGH, ROUGH_SHARE_OF_SWING * swing)
        if self.has_guesses_to_spare and len(guess.shape) == 1 and not guess.is_steady:
            tolerance *= min(1, max(USUAL_SPAN / (rate * guess.period), STRICTEST))
        with system_for(problem, guess, self.comm, hold=hold, degree=2) as system:
            outcome = run_snes(
                system, Stage.ROUGH, self.method, tolerance, rate, checkpoint=watch,
                deadline=self.deadline, longest=longest,
            )  # fmt: skip
            loop = system.loop(outcome.vector).on(self.problem.group)
        return loop, outcome.residual / size, outcome.failure

    def newton(self, loop: Loop, relative: float = FINE, hasty: bool = False) -> Loop:
        """The solution at the loop's own resolution. `hasty` gives up early."""
        # A field that vanishes on the solution has no unit, whatever the guess suggests, so both
        # ways are tried. That is common in a steady state, which tries the user's units first.
        ways = [self._balanced(loop, even_if_steady=True), (self.problem, loop)]
        first, second = reversed(ways) if loop.is_steady else ways
        try:
            return self._newton(*first, relative, hasty)
        except NotFound as failure:
            if first[0] is second[0] or failure.reason is SolverFailure.OUT_OF_TIME:
                raise
        return self._newton(*second, relative, hasty)

    def overconverged(self, loop: Loop) -> Loop:
        """Where Newton's method takes a solution when it is asked for two more digits."""
        problem, loop = self._balanced(loop)
        with system_for(problem, loop, self.comm, phase=self.method.phase) as system:
            tolerance = system.norm(system.residual(system.start)) / 100
            outcome = run_snes(system, Stage.REFINE, self.method, tolerance, rate_of(problem, loop))
            return system.loop(outcome.vector).on(self.problem.group)

    def converged(self, loop: Loop, relative: float = FINE) -> Loop:
        """Newton's method, helped by the trust region if it starts too far away."""
        # A coarse solution of a PDE is often too far, and GMRES would take long to find that out.
        is_first_step = relative > FINE and bool(loop.shape)
        is_doubtful = is_first_step and self.has_guesses_to_spare and not loop.is_steady
        try:
            return self.newton(loop, relative, is_doubtful or (is_first_step and not loop.shared))
        except NotFound as failure:
            # On a plane the trust region would crawl for as long as dozens of fresh guesses take.
            if is_doubtful and len(loop.shape) > 1:
                raise
            if not loop.shape and loop.resolution[-1] > MAX_ROUGH_POINTS[bool(loop.clock)]:
                raise
            try:
                nearer = self.rough(loop)
            except NotFound:
                raise failure from None
        return self.newton(nearer, relative)

    def ranks_for(self, loop: Loop) -> Comm:
        """A loop too small to split is solved by every rank alone, with the same result."""
        return ranks_for(loop, self.comm)

    def _balanced(self, loop: Loop, even_if_steady: bool = False) -> tuple[Problem, Loop]:
        """The problem and the loop in units in which the loop's fields have like sizes."""
        if ((units := units_of(loop, even_if_steady)) == 1).all():
            return self.problem, loop
        problem = self.problem.scaled(units * loop.group.space.units.ravel())
        return problem, loop.on(problem.group)

    def _newton(
        self, problem: Problem, loop: Loop, relative: float, hasty: bool, may_resume: bool = True
    ) -> Loop:
        rate, save = rate_of(problem, loop), self.checkpoint
        floor, forcing = round_off(problem, loop), 1e-2 if relative > FINE else 1e-4
        tolerance = max(tolerance_for(loop, rate, relative), floor)
        checkpoint = save and (lambda iterate: save(iterate.on(self.problem.group)))
        with system_for(problem, loop, self.comm, phase=self.method.phase) as system:
            outcome = run_snes(
                system, Stage.REFINE, self.method, tolerance, rate, forcing, checkpoint,
                self.deadline + GRACE_SECONDS, hasty,
            )  # fmt: skip
            solved = system.loop(outcome.vector).on(self.problem.group)
        # Round-off may stop Newton just short of the last digits that we ask for.
        enough = max(min(RESIDUAL, NEAR_ROUND_OFF * tolerance), 3 * floor)
        failure = None if outcome.residual < enough else outcome.failure
        if (
            failure
            and problem is not self.problem
            and outcome.residual < NEAR_ROUND_OFF * tolerance
        ):
            # A small field's round-off is magnified with it, but the bound is in the user's units.
            return self._newton(self.problem, solved, relative, hasty)
        is_near = outcome.residual < ROUGH_SHARE_OF_SWING * term_size(loop, rate)
        if failure is SolverFailure.DIVERGED and loop.clock and is_near and may_resume:
            # A step that moves a spike a little raises a tiny residual for the moment.
            return self._newton(
                problem, solved.on(problem.group), relative, hasty, may_resume=False
            )
        slid = abs(solved.period / loop.period - 1) > SLIDE
        may_be_conservative = (failure or slid) and failure is not SolverFailure.OUT_OF_TIME
        # A long, stiff loop fails for other reasons as a rule, and each further try is dear.
        may_be_conservative = may_be_conservative and loop.resolution[-1] <= MAX_FAMILY_POINTS
        if may_be_conservative and (
            member := member_of_family(problem, loop, self.method, tolerance)
        ):
            return member.on(self.problem.group)
        if failure:
            raise NotFound(f"lost in refinement: {failure}", failure)
        if not solved.period > 0:
            reason = SolverFailure.PERIOD_RAN_AWAY
            raise NotFound(f"lost in refinement: {reason}", reason)
        return solved
