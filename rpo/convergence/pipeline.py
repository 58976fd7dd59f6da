"""The steps that take a rough guess to a verified solution. Every workflow is made of them."""

from __future__ import annotations

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from rpo.convergence import near_extinction
from rpo.convergence.analyse import solution_of
from rpo.convergence.attempts import GRACE_SECONDS, Solves
from rpo.convergence.collapse import Collapsed, collapse_watch
from rpo.convergence.reduction import Reducer
from rpo.convergence.verification.closure import CLOSES
from rpo.convergence.verification.residual import FINE, INTERMEDIATE, RESIDUAL
from rpo.core import fourier
from rpo.core.errors import NotFound, Reason
from rpo.core.version import VERSION
from rpo.equation.problem import Problem
from rpo.io.settings import Settings
from rpo.io.solution import Solution
from rpo.orbits import least_period as periods
from rpo.orbits.decay import needed
from rpo.orbits.loop import Loop
from rpo.orbits.subspace import Subspace
from rpo.parallel.job import Comm
from rpo.solvers.snes import Method
from rpo.stability.spectrum import Spectrum
from rpo.symmetry.group import Element
from rpo.timestepping.rates import frame_velocity

log = logging.getLogger("rpo")

# How far the spectra must fall. An ODE can afford more, which gives its period to 1e-10.
DECAY = {True: 1e-8, False: 1e-11}
# States this close, relative to their size, close a loop whose solver was not run to the end.
SAME_STATE = 2e-4
# A solution that needs this many times the unknowns of its guess is taken to be singular.
MAX_REFINEMENT = 12
# A loop that shrinks to this share of its size in refinement is on its way to zero.
COLLAPSED = 1e-6
# An ODE may have this many points in time whatever its guess had.
MAX_ODE_POINTS = 32_768
# An ODE's loop that needs more points than this gets a new clock, if that halves them.
RECLOCK_FROM = 1024
# Its spectrum must have fallen this far, or the clock would be fitted to the ripples.
RECLOCK_TAIL = 1e-7
# With corners the spectra fall too slowly to wait for. The resolution is enough once it changes
# the period by less than this many times the decay that was asked for.
CORNER_CHANGE = 1e3
# Such an orbit is solved again with these shares of its points, which tells its period's error.
COARSER = (0.7, 0.5)
# A PDE's orbit that closes this well keeps its spectrum as it is refined further. The spectrum is
# dear, and its stated errors already include those of the orbit's truncation.
NEARLY_CLOSES = 1e-4


class PipelineFailure(Reason):
    """Why a guess gave no solution, other than by a failure of the solver."""

    UNRESOLVED = "its spectra do not fall"
    DOES_NOT_CLOSE = "it does not close under time integration"
    COLLAPSED = "it shrinks to the zero state"
    LEFT_SUBSPACE = "it left the subspace"
    LACKS_SYMMETRY = "it does not close after the discrete symmetry"


class Pipeline(Solves):
    """A step that fails raises NotFound, with a PipelineFailure or a SolverFailure as reason."""

    def __init__(
        self, problem: Problem, method: Method, comm: Comm, subspace: Subspace | None = None
    ) -> None:
        super().__init__(problem, method, comm)
        self.subspace = subspace or Subspace(problem.group)
        self.decay = DECAY[problem.space.dimension > 0]
        self.reducer = Reducer(self)

    def coarse_solution(
        self, guess: Loop, hold: bool = False, thorough: bool = False, longest: float = math.inf
    ) -> tuple[Loop, bool]:
        """A guess solved roughly and simplified, and whether it was a repeat.

        With `thorough`, Newton's method decides even where the rough solution seems plain.
        The rough stage gives up if the period grows beyond `longest`.
        """
        if guess.clock:
            coarse = self.converged(guess, INTERMEDIATE)
        else:
            watch = None if thorough else collapse_watch(self.problem, guess)
            try:
                coarse = self.rough(guess, hold, watch, longest)
            except Collapsed as collapse:
                coarse = self.rough(collapse.steady)
        loop = self.reducer.rough(coarse, thorough)
        return loop, loop.period < 0.9 * coarse.period and not loop.is_steady

    def simplified(self, loop: Loop) -> Loop:
        """A solution of Newton's method as a steady one if it is, or else with its least period.

        It is `loop` itself if that is as simple as can be.
        """
        return self.reducer.fine(loop)

    def refine_once(self, loop: Loop) -> Loop:
        """One step up from a coarse solution: enough to recognise it, or to lose it if spurious."""
        return self.converged(self.upsample(loop), INTERMEDIATE)

    def upsample(self, loop: Loop) -> Loop:
        """The loop with up to twice the modes along each axis that needs more."""
        pairs = zip(loop.resolution, needed(loop, 1e3 * self.decay))
        return loop.resized(
            tuple(max(old, min(new, fourier.ladder(1.9 * old))) for old, new in pairs)
        )

    def resolved(self, loop: Loop, decay: float) -> Loop:
        """Raise the resolution until the spectra fall to `decay`, or corners keep them up."""
        finest = max(loop.resolution)
        limit = MAX_REFINEMENT * finest if loop.shape else max(MAX_ODE_POINTS, finest)
        has_corners = self.problem.definition.has_corners and not loop.is_steady
        may_reclock = not (loop.shape or has_corners)
        resolution, change = needed(loop, decay), math.inf
        smallest = COLLAPSED * loop.norm() * (not loop.is_steady)
        while max(resolution) <= limit:
            finer = self.converged(loop.resized(resolution))
            earlier, change = change, abs(finer.period / loop.period - 1)
            if (loop := finer).norm() < smallest:
                raise NotFound(PipelineFailure.COLLAPSED)
            if may_reclock and needed(loop, decay)[-1] > max(RECLOCK_FROM, resolution[-1]):
                loop = self._reclocked(loop, decay)
                may_reclock = loop is finer
            if (resolution := needed(loop, decay)) == loop.resolution:
                return loop
            # One change may be small by chance, since it depends on where the corners fall.
            if has_corners and max(change, earlier / 10) < CORNER_CHANGE * decay:
                return loop
        if has_corners:
            return self.converged(loop)
        raise NotFound(PipelineFailure.UNRESOLVED)

    def refine_and_verify(
        self,
        loop: Loop,
        discrete: str | None,
        settings: Settings,
        screen: Callable[[Loop], None] = lambda _: None,
    ) -> Solution:
        """Refine, analyse and verify. `screen` may raise, to drop a loop before analysis."""
        decay, failed_at, spectrum = self.decay, None, None
        while True:
            loop = self.resolved(loop, decay)
            if loop.resolution == failed_at and self.problem.definition.has_corners:
                raise NotFound(PipelineFailure.DOES_NOT_CLOSE)
            simpler = self.simplified(loop)
            if simpler.period != loop.period or simpler.is_steady != loop.is_steady:
                loop, spectrum = simpler, None
                continue
            loop = self.reducer.symmetric(simpler, discrete)
            screen(loop)
            solution = self.analyse(loop, discrete, settings, spectrum)
            if solution.verified:
                if self.comm.rank == 0:
                    _report_doubts(solution)
                return solution
            failed_at = loop.resolution
            is_near = loop.shape and not loop.is_steady and solution.closure < NEARLY_CLOSES
            spectrum = solution.spectrum if is_near else None
            # An unstable orbit magnifies what truncation leaves out.
            reached = max(
                fourier.tail(envelope) for envelope in loop.envelopes if len(envelope) > 1
            )
            decay = min(decay, reached) * max(1e-3, 0.2 * CLOSES / solution.closure)
            is_finest = not loop.shape and 2 * loop.resolution[-1] > MAX_ODE_POINTS
            if decay < 1e-15 or is_finest or not solution.closure < 0.1:
                raise NotFound(PipelineFailure.DOES_NOT_CLOSE)

    def analyse(
        self,
        loop: Loop,
        discrete: str | None,
        settings: Settings,
        spectrum: Spectrum | None = None,
    ) -> Solution:
        """Analyse and verify a solution of the system at whatever resolution it has."""
        has_corners = self.problem.definition.has_corners and not loop.is_steady
        loop, doubt = self._timed(loop)
        loop, period, closing = self.to_fundamental_period(self._in_subspace(loop), discrete)
        settings = {**settings, "solver": self.method.solver, "phase": self.method.phase}
        settings["rpo"] = VERSION
        if has_corners or doubt is None:
            doubt = period * self._period_change(loop)
        settings.pop("period_error", None)  # it would be that of the solution we started from
        if doubt:
            settings["period_error"] = doubt
        with self._announcing_overtime():
            return solution_of(
                self.problem, loop, period, closing, self.subspace, settings, self.comm, spectrum
            )

    @contextmanager
    def _announcing_overtime(self) -> Iterator[None]:
        """An analysis is never cut short, or its solution would be lost. So say why it goes on."""
        left = max(self.deadline + GRACE_SECONDS - time.monotonic(), 0)
        text = "time is up: finishing the spectrum and verification of one converged solution"
        timer = threading.Timer(left, log.warning, [text])
        if left < threading.TIMEOUT_MAX and self.comm.rank == 0:
            timer.start()
        try:
            yield
        finally:
            timer.cancel()

    def _reclocked(self, loop: Loop, decay: float) -> Loop:
        """The solution under a clock that is fitted to it, if that saves half the points."""
        if fourier.tail(loop.envelopes[-1]) > RECLOCK_TAIL:
            return loop
        with suppress(NotFound):
            clocked = loop.with_new_time_map()
            if 2 * needed(clocked, decay)[-1] <= needed(loop, decay)[-1]:
                return self.converged(clocked)
        return loop

    def _timed(self, loop: Loop) -> tuple[Loop, float | None]:
        """A cycle with a deep dip at its true period, or else with its own one's error if known."""
        if not near_extinction.has_dip(self.problem, loop):
            return loop, 0.0
        if (period := near_extinction.return_time(self.problem, loop)) is None:
            return loop, None
        if abs(period / loop.period - 1) < RESIDUAL:
            return loop, 0.0
        held = near_extinction.with_period(self.problem, loop, period)
        return (held, 0.0) if held else (loop, abs(period - loop.period))

    def _period_change(self, loop: Loop) -> float:
        """The largest relative change in the period when the loop is solved with fewer points."""
        changes = []
        for share in COARSER:
            resolution = tuple(2 * math.ceil(share * points / 2) for points in loop.resolution)
            with suppress(NotFound):
                changes.append(
                    abs(self.converged(loop.resized(resolution)).period / loop.period - 1)
                )
        return max(changes, default=math.inf) + FINE

    def _in_subspace(self, loop: Loop) -> Loop:
        if self.subspace.names:
            loop = self.subspace.recentred(loop)
            if not self.subspace.holds(loop.path(3)):
                raise NotFound(PipelineFailure.LEFT_SUBSPACE)
        return loop

    def to_fundamental_period(
        self, loop: Loop, discrete: str | None
    ) -> tuple[Loop, float, Element]:
        """The loop with its mirror at the origin, its period, and the element that closes it."""
        if loop.is_steady:  # a drift along the stabiliser means nothing, so it is dropped
            velocity = frame_velocity(self.problem, loop.coefficients[0], self.comm)[0]
            loop = replace(loop, drift=velocity)
        else:
            lengths = np.array([*map(loop.deal.norm, loop.group.tangents(loop.coefficients))])
            is_idle = lengths * loop.group.periods < FINE * loop.norm()
            loop = replace(loop, drift=np.where(is_idle, 0.0, loop.drift))
        if discrete is None or loop.is_steady:
            return loop, loop.period, Element(loop.drift)
        period = loop.period * periods.closing_share(loop, discrete)
        tolerance = max(SAME_STATE, *(10 * fourier.tail(envelope) for envelope in loop.envelopes))
        closing = periods.closing_element(loop, period, discrete, tolerance)
        if closing is None:
            raise NotFound(f"it does not close after {discrete}", PipelineFailure.LACKS_SYMMETRY)
        closing, mover = loop.group.centred(closing)
        loop = loop.moved(mover) if mover.drift.any() else loop
        return loop.closed_by(closing, period), period, closing


def _report_doubts(solution: Solution) -> None:
    if error := solution.settings.get("period_error"):
        log.info("T=%.9g is accurate only to about %.0e", solution.period, error)
    if np.isposinf(solution.spectrum.leading_exponent):
        log.warning(
            "the rates jump on the orbit with T=%.9g, so its exponents are unknown", solution.period
        )
