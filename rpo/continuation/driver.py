"""Follow a branch step by step until it ends, and store its points.

Where the catalogue already holds the branch, its stored points are passed on instead. That is how
a call resumes, how a later call extends a branch, and why no piece of a diagram is stored twice.
"""

from __future__ import annotations

import logging
from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

from rpo.continuation import start
from rpo.continuation.curve import Curve
from rpo.continuation.events.homoclinic import nears_homoclinic
from rpo.continuation.events.passages import may_lie_on, passage_through, value_range
from rpo.continuation.reasons import BranchEnd, BranchEnding, Overshoot, StepFailure
from rpo.continuation.resolution import FIRST_TIME_MAP, refitted, verified
from rpo.continuation.step import BranchState, Step, take_step
from rpo.continuation.stored.branches import StoredBranches
from rpo.continuation.stored.checkpoint import BranchCheckpoint, branch_names
from rpo.continuation.stored.points import VerifiedStep, verify_step
from rpo.convergence.failures import ConvergenceFailure
from rpo.core.errors import Failure
from rpo.io.catalogue.writer import CatalogueWriter
from rpo.io.solution import Solution
from rpo.systems.extended_state import ExtendedState

log = logging.getLogger("rpo")

# The failures that `ContinuationOptions.costly_tries` limits.
COSTLY = (
    ConvergenceFailure.UNRESOLVED,
    ConvergenceFailure.OUT_OF_MEMORY,
    ConvergenceFailure.DOES_NOT_CLOSE,
)
# A crossing within this share of the first step is the bifurcation that the branch started at.
AT_START = 1e-3


@dataclass(frozen=True, eq=False)
class ContinuationState:
    """All that one step of a continuation hands on to the next."""

    curve: Curve
    here: BranchState
    checkpoint: BranchCheckpoint
    first: ExtendedState
    """The point at which it began."""
    steps: int = 0
    passed: tuple[Solution, ...] = ()
    """The stored points that have been passed on."""
    target_index: float | None = None
    """The index that the target is to get, if it lies between two stored points."""
    next_time_map: float = FIRST_TIME_MAP
    """The number of points in time at which to fit a new time map."""


class _Join(NamedTuple):
    """Where a step meets a stored branch, and how the index changes from there on."""

    fraction: float
    point: Solution
    direction: int


class _Accepted(NamedTuple):
    step: Step
    verified: VerifiedStep
    join: _Join | None


Stage: TypeAlias = Generator[Solution, None, ContinuationState | BranchEnd | Failure]
"""A part of a continuation. It yields solutions, and returns what comes next."""


class Continuation:
    """One call of `rpo.follow`.

    Args:
        curve: The solutions of the problem.
        origin: The solution to begin at.
        switch: Whether to take the other branch there.
        writer: Where to store the points, if anywhere.
    """

    def __init__(
        self, curve: Curve, origin: Solution, switch: bool, writer: CatalogueWriter | None
    ) -> None:
        self._curve, self._origin, self._switch, self._writer = curve, origin, switch, writer
        self._stored = StoredBranches(writer.solutions() if writer else [], origin, curve.parameter)
        first_step = curve.options.first_step_share * curve.options.max_step
        self._at_start = BranchCheckpoint(
            self._name(), curve.parameter, curve.target, 0, first_step
        )
        if self._stored.holds(self._at_start.branch) and not switch:
            self._stored.add_start(replace(origin, settings=self._at_start.settings()))

    def run(self) -> Generator[Solution, None, BranchEnd | Failure]:
        """Yield the points in order. Return the end, or why there is not even a first point."""
        progress = yield from self._begin()
        while isinstance(progress, ContinuationState):
            progress = yield from self._advance(progress)
        return progress

    def _name(self) -> str:
        """The name under which to store the branch."""
        curve, stored = self._curve, self._stored
        shared, own = branch_names(self._origin, curve.parameter, curve.target, self._switch)
        # A new branch's first point lies short of its target, and so may be beyond a nearer one.
        values = [stored.value(point) for point in (self._origin, *stored.from_start(shared)[:1])]
        return own if stored.holds(own) or min(values) < curve.target < max(values) else shared

    def _begin(self) -> Stage:
        curve, origin, checkpoint = self._curve, self._origin, self._at_start
        route = self._stored.from_start(checkpoint.branch)
        if sum(not point.bifurcation for point in route) > 1:
            return (yield from self._pass_on(route, 1, None))
        if origin.spectrum.family > curve.invariants and not self._switch:
            yield (
                route[0] if route else self._store(replace(origin, settings=checkpoint.settings()))
            )
            return _stuck(curve, self._stored.value(origin), StepFailure.FAMILY)
        begun = (start.on_new_branch if self._switch else start.at_solution)(curve, origin)
        if isinstance(begun, Failure):
            return begun
        curve, point = begun.curve, begun.state.point
        checkpoint = replace(checkpoint, step=min(checkpoint.step, begun.longest_step))
        if not route:
            normal = point.tangent if self._switch else None
            first = verified(
                curve, point.state, begun.state.spectrum, checkpoint.settings(), normal
            )
            if isinstance(first, Failure):
                return first
            curve, route = replace(curve, decay=first.decay), [self._store(first.solution)]
        yield route[0]
        return ContinuationState(curve, begun.state, checkpoint, point.state)

    def _advance(self, progress: ContinuationState) -> Stage:
        """Take one step, and pass on the stored branch that it meets, if any."""
        state, options = progress.here.point.state, progress.curve.options
        if state.value == progress.curve.target:
            return BranchEnd(BranchEnding.REACHED)
        if progress.steps >= options.max_points:
            where = f" after {progress.steps} points, at {progress.curve.place(state.value)}"
            return BranchEnd(BranchEnding.STOPPED, where)
        curve = progress.curve.including(state)
        point, next_time_map = refitted(curve, progress.here.point, progress.next_time_map)
        here = replace(progress.here, point=point)
        progress = replace(progress, curve=curve, here=here, next_time_map=next_time_map)
        accepted = self._shorten_until_accepted(progress)
        if not isinstance(accepted, _Accepted):
            return _stuck(curve, state.value, accepted)
        step, (solutions, curve, checkpoint), join = accepted
        yield from self._keep(solutions, progress, join)
        here = step.reached or here
        progress = replace(
            progress, curve=curve, here=here, checkpoint=checkpoint, steps=progress.steps + 1
        )
        if join:
            route = self._stored.onward(join.point, join.direction)
            return (yield from self._pass_on(route, join.direction, progress))
        if not step.end and nears_homoclinic(step.segment, progress.first):
            return _stuck(curve, here.point.state.value, StepFailure.HOMOCLINIC)
        return step.end or progress

    def _shorten_until_accepted(
        self, progress: ContinuationState
    ) -> _Accepted | Failure | Overshoot:
        """The longest step that succeeds, or else why the last one failed."""
        curve, checkpoint, costly = progress.curve, progress.checkpoint, 0
        while not isinstance(result := self._try(progress, checkpoint), _Accepted):
            place = curve.place(progress.here.point.state.value)
            log.debug("a step of %.2g from %s failed: %s", checkpoint.step, place, result)
            shorter = result.length if isinstance(result, Overshoot) else checkpoint.step / 2
            costly += isinstance(result, Failure) and result.reason in COSTLY
            if shorter < curve.options.min_step or costly >= curve.options.costly_tries:
                break
            checkpoint = replace(checkpoint, step=shorter)
        return result

    def _try(
        self, progress: ContinuationState, checkpoint: BranchCheckpoint
    ) -> _Accepted | Failure | Overshoot:
        first = progress.first if progress.steps else None
        step = take_step(progress.curve, progress.here, checkpoint.step, first)
        if not isinstance(step, Step):
            return step
        if self._origin.bifurcation and not (progress.steps or self._switch):
            later = [each for each in step.events.bifurcations if each.fraction >= AT_START]
            step = replace(step, events=replace(step.events, bifurcations=later))
        join = self._first_join(step, progress)
        if join:
            step = step.cut(join.fraction, None, None)
        result = verify_step(step, checkpoint)
        return result if isinstance(result, Failure) else _Accepted(step, result, join)

    def _first_join(self, step: Step, progress: ContinuationState) -> _Join | None:
        """The first stored point that a step passes, other than the one that it started from."""
        if step.reached is None:
            return None
        segment, bifurcations, joins = step.segment, step.events.bifurcations, []
        candidates = self._stored.between(*value_range(segment, bifurcations))
        for point in may_lie_on(segment, [p for p in candidates if p not in progress.passed[-1:]]):
            passage = passage_through(segment, bifurcations, segment.curve.unclosed_state_of(point))
            if passage and not isinstance(passage, Failure) and passage.fraction <= step.fraction:
                direction = passage.heading * self._stored.heading(point)
                joins += [_Join(passage.fraction, point, direction)] if direction else []
        return min(joins, key=lambda join: join.fraction, default=None)

    def _pass_on(
        self, route: Sequence[Solution], direction: int, before: ContinuationState | None
    ) -> Stage:
        """Yield stored points as far as the target, and prepare to step on from the last."""
        curve, passed = (before.curve, before.passed) if before else (self._curve, ())
        points, target_index = self._stored.up_to(route, curve.target)
        for point in points:
            if point in passed:
                return BranchEnd(BranchEnding.CLOSED)
            yield point
        last = points[-1]
        if self._stored.value(last) == curve.target:
            return BranchEnd(BranchEnding.REACHED)
        regular = [point for point in points if not point.bifurcation]
        resumed = start.after_stored(curve, self._stored, regular, direction)
        if isinstance(resumed, Failure):
            return _stuck(curve, self._stored.value(last), resumed)
        return ContinuationState(
            resumed.curve,
            resumed.state,
            replace(BranchCheckpoint.of(last), target=curve.target, direction=direction),
            before.first if before else resumed.curve.unclosed_state_of(points[0]),
            (before.steps if before else 0) + len(regular) - 1,
            (*passed, *points),
            target_index,
        )

    def _keep(
        self, solutions: list[Solution], progress: ContinuationState, join: _Join | None
    ) -> Generator[Solution, None, None]:
        """Store and yield the solutions of a step, apart from what the stored branch covers."""
        name = join.point.settings["branch"] if join else progress.checkpoint.branch
        for solution in solutions:
            if solution.bifurcation:
                copy = self._stored.copy_of(solution, name, progress.curve.scaling.span)
                yield copy or self._store(solution)
            elif progress.target_index is None:
                yield self._store(solution)
            elif self._stored.value(solution) == progress.curve.target:
                settings = solution.settings.copy()
                settings["index"] = progress.target_index
                yield self._store(replace(solution, settings=settings))

    def _store(self, solution: Solution) -> Solution:
        """The point as the caller gets it. The catalogue may hold it under other settings."""
        if self._writer is None:
            return solution.gathered()
        stored = self._writer.store(solution)
        if solution.distributed_loop(self._curve.context.comm).layout.is_split:
            # From its file, one rank can read it without the others.
            return replace(stored, settings=solution.settings, spectrum=solution.spectrum)
        return replace(solution.gathered(), file=stored.file)


def _stuck(curve: Curve, value: float, cause: object) -> BranchEnd:
    return BranchEnd(BranchEnding.STUCK, f" beyond {curve.place(value)}: {cause}")
