"""Walk along a branch from its start or from where an earlier run stopped, and store its points."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rpo.continuation.checkpoint import BranchCheckpoint
from rpo.continuation.curve import Curve, Point
from rpo.continuation.events.exponents import Kind
from rpo.continuation.events.locate import Bifurcation
from rpo.continuation.events.termination import nears_homoclinic
from rpo.continuation.reasons import BranchEnding, StepFailure
from rpo.continuation.stepping import BranchState, Overshot, Step, take_step
from rpo.continuation.switching.switch import Switch
from rpo.convergence.arguments import Output, released
from rpo.core.errors import InputError, NotFound
from rpo.io.catalogue.catalogue import Catalogue
from rpo.io.settings import Settings
from rpo.io.solution import Solution
from rpo.systems.extended_state import ExtendedState

log = logging.getLogger("rpo")

MIN_STEP = 1e-8
# The first step is this share of the longest.
FIRST_STEP = 1 / 3
# Shorter steps seldom cure these failures, and each try is costly. So only this many are made.
COSTLY, COSTLY_TRIES = (StepFailure.UNRESOLVED, StepFailure.DOES_NOT_CLOSE), 3
# A crossing within this share of the first step is the bifurcation that the walk started at.
AT_START = 1e-3
# A bifurcation within this share of the span from a stored one of its type is that one.
SAME_VALUE = 1e-5
# Truncation and the solver's tolerance move the parameter by about this many times the height
# of the spectra's tails, relative to its span.
TAILS = 10


class Continuation:
    """The state of one continuation.

    Args:
        curve: The solutions of the problem.
        start: The solution to begin at.
        target: The value that the parameter is to reach.
        switch: Whether to take the other branch at `start`.
        max_step: The longest step, in the curve's metric.
        max_points: The number of steps after which to stop.

    Attributes:
        reason: How the branch has ended, once it has.
        ending: The same in words, with its place.
    """

    def __init__(
        self, curve: Curve, start: Solution, target: float, switch: bool, max_step: float,
        max_points: int,
    ) -> None:  # fmt: skip
        self._curve, self._start, self._target, self._switch = curve, start, target, switch
        self._max_step, self._max_points = max_step, max_points
        self._progress = BranchCheckpoint.at_start(
            start, curve.parameter, target, switch, FIRST_STEP * max_step
        )
        self.reason: BranchEnding | None = None
        self.ending: str | None = None

    def solutions(self, output: Output | None) -> Iterator[Solution]:
        """The points of the branch in order: those that `output` holds, and then new ones."""
        earlier: list[Solution] = output.ask(self._stored) if output else []
        if earlier and earlier[0].settings["index"] > 0 and not self._switch:
            # The catalogue held the start already, under other settings.
            earlier.insert(0, replace(self._start, settings=self._progress.settings()))
        yield from earlier
        for solution in self._onward([s for s in earlier if not s.bifurcation]):
            if not any(self._repeats(solution, stored) for stored in earlier):
                yield self._kept(solution, output) if output else released(solution)

    def _kept(self, solution: Solution, output: Output) -> Solution:
        """Store a point. The catalogue may hold it from another branch, with other settings."""
        stored = output.add(solution)
        if solution.loop_among(self._curve.comm).shared:
            # From its file, one rank can read it without the others.
            return replace(stored, settings=solution.settings, spectrum=solution.spectrum)
        return replace(released(solution), file=stored.file)

    def _stored(self, catalogue: Catalogue) -> list[Solution]:
        mine = [s for s in catalogue if s.settings.get("branch") == self._progress.branch]
        return sorted(mine, key=lambda solution: solution.settings["index"])

    def _repeats(self, new: Solution, stored: Solution) -> bool:
        """Whether a bifurcation was stored just before an interruption, in the step now redone."""
        gap = abs(self._value(new) - self._value(stored))
        return (
            new.bifurcation is not None
            and new.bifurcation == stored.bifurcation
            and abs(new.settings["index"] - stored.settings["index"]) < 2
            and gap < SAME_VALUE * self._curve.ruler.span
        )

    def _onward(self, earlier: list[Solution]) -> Iterator[Solution]:
        curve = self._curve
        if self._start.spectrum.family > curve.totals and not self._switch:
            place = curve.place(self._value(self._start))
            self._end(BranchEnding.STUCK, f" beyond {place}: {StepFailure.FAMILY}")
            yield from [replace(self._start, settings=self._progress.settings())] * (not earlier)
            return
        if len(earlier) > 1:
            first, station = self._resumed(earlier)
        else:
            station = self._beginning()
            first, normal = station.point.position, station.point.tangent
            if not earlier:
                settings = self._progress.settings()
                yield curve.solution(
                    first, station.spectrum, settings, normal if self._switch else None
                )
        if station.point.position.value == self._target:
            self._end(BranchEnding.REACHED)
        costly = 0
        while self.reason is None:
            position, progress = station.point.position, self._progress
            if progress.index >= self._max_points:
                self._end(
                    BranchEnding.STOPPED,
                    f" after {progress.index} points, at {curve.place(position.value)}",
                )
                return
            curve.see(position)
            station = replace(station, point=curve.with_new_time_map(station.point))
            try:
                behind = first if progress.index else None
                step = take_step(curve, station, progress.step, self._target, behind)
                solutions = self._solutions_of(step)
            except NotFound as failure:
                shorter = failure.length if isinstance(failure, Overshot) else progress.step / 2
                self._progress = replace(progress, step=shorter)
                costly += failure.reason in COSTLY
                log.debug(
                    "a step of %.2g from %s failed: %s",
                    progress.step,
                    curve.place(position.value),
                    failure,
                )
                if shorter < MIN_STEP or costly >= COSTLY_TRIES:
                    self._end(
                        BranchEnding.STUCK, f" beyond {curve.place(position.value)}: {failure}"
                    )
                continue
            self._progress, station, costly = self._after(step), step.reached or station, 0
            if step.ending:
                self.reason, self.ending = step.ending, step.text or str(step.ending)
            elif nears_homoclinic(step.stretch, first, self._target):
                place = curve.place(station.point.position.value)
                self._end(BranchEnding.STUCK, f" beyond {place}: {StepFailure.HOMOCLINIC}")
            yield from solutions

    def _beginning(self) -> BranchState:
        curve, start = self._curve, self._start
        position = curve.closed(self._position(start))
        if self._switch:
            switch = Switch(
                curve, position, Kind(str(start.bifurcation)), self._unstable_side(), self._target
            )
            found = switch.first_point()
            curve.see(found.point.position)
            distance = curve.metric(found.point.position).length(
                found.point.position.minus(switch.origin)
            )
            self._progress = replace(self._progress, step=min(self._progress.step, distance))
            return BranchState(found.point, found.spectrum)
        position = curve.at_value(curve.adapted(position, None), position.value)
        heading = position.along_parameter(math.copysign(1, self._target - position.value))
        point = (
            Point(position, heading)
            if position.value == self._target
            else curve.point(position, heading)
        )
        return BranchState(point, curve.spectrum(position))

    def _resumed(self, earlier: list[Solution]) -> tuple[ExtendedState, BranchState]:
        """The first point of an earlier run, and the station at its last."""
        curve = self._curve
        for solution in earlier:
            curve.see(self._position(solution))
        self._progress, curve.discrete = (
            BranchCheckpoint.of(earlier[-1]) or self._progress,
            earlier[-1].discrete,
        )
        first, before, last = (curve.closed(self._position(earlier[n])) for n in (0, -2, -1))
        if last.template.clock or before.template.clock:
            before = before.under(last.template.clock, len(last.coefficients))
        sign = self._progress.heading
        heading = last.along_parameter(sign) if sign else last.minus(before)
        if last.value == self._target:
            return first, BranchState(Point(last, heading), earlier[-1].spectrum)
        return first, BranchState(curve.point(last, heading), curve.spectrum(last))

    def _unstable_side(self) -> int | None:
        """The side of the start on which its branch is more unstable, as `Switch` wants it."""
        start, progress = self._start, BranchCheckpoint.of(self._start)
        if progress is None or progress.parameter != self._curve.parameter:
            return None
        if "unstable_side" in start.settings or not start.file:
            return start.settings.get("unstable_side")
        with suppress(InputError, KeyError):  # files of format 1 leave it to their neighbours
            points = {
                s.settings["index"]: s
                for s in Catalogue(start.file.parent)
                if s.settings.get("branch") == progress.branch
            }
            before, after = points[math.floor(progress.index)], points[math.ceil(progress.index)]
            gained = after.spectrum.unstable_dimension - before.spectrum.unstable_dimension
            return int(np.sign(gained * (self._value(after) - self._value(before)))) or None
        return None

    def _solutions_of(self, step: Step) -> list[Solution]:
        """A step's bifurcations and its new point, verified."""
        curve, stretch, progress = self._curve, step.stretch, self._progress
        is_first = bool(self._start.bifurcation) and progress.index == 0 and not self._switch
        found = [b for b in step.bifurcations if not (is_first and b.fraction < AT_START)]
        solutions = []
        for number, bifurcation in enumerate(found, start=1):
            settings = replace(
                progress, index=progress.index + number / (1 + len(found))
            ).settings()
            settings.update(_record(step, bifurcation))
            position, spectrum = (
                stretch.at(bifurcation.fraction),
                stretch.spectrum(bifurcation.fraction),
            )
            solutions.append(curve.solution(position, spectrum, settings, stretch.direction))
        if reached := step.reached:
            settings = self._after(step).settings()
            if step.unresolved:
                settings["unresolved"] = [[*gap.between, *gap.unstable] for gap in step.unresolved]
            normal = None if step.ending else reached.point.tangent
            solutions.append(
                curve.solution(reached.point.position, reached.spectrum, settings, normal)
            )
        return solutions

    def _after(self, step: Step) -> BranchCheckpoint:
        length = min(self._max_step, self._progress.step * step.growth)
        heading = step.stretch.end.heading(step.stretch.metric)
        return replace(self._progress, index=self._progress.index + 1, step=length, heading=heading)

    def _end(self, reason: BranchEnding, details: str = "") -> None:
        self.reason, self.ending = reason, f"{reason}{details}"

    def _value(self, solution: Solution) -> float:
        return solution.parameters[self._curve.parameter]

    def _position(self, solution: Solution) -> ExtendedState:
        return ExtendedState.of(solution.loop_among(self._curve.comm), self._value(solution))


def _record(step: Step, bifurcation: Bifurcation) -> Settings:
    """What a bifurcation point's settings say of it."""
    stretch, fraction = step.stretch, bifurcation.fraction
    beside = (stretch.cubic(fraction + side * bifurcation.error).value for side in (-1, 1))
    moved = max(abs(value - stretch.cubic(fraction).value) for value in beside)
    decay = stretch.curve.pipeline(stretch.at(fraction).value).decay
    return {
        "bifurcation": bifurcation.kind.value,
        "crossing": bifurcation.crossing,
        "unstable_side": bifurcation.heading * (1 if bifurcation.rising else -1),
        "parameter_error": moved + TAILS * decay * stretch.metric.span,
    }
