"""The moving-frame ansatz: z(t) = exp(-ξ t/T) β(s), with β(s) = Σ_n b_n exp(2πins), t/T = τ(s)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from rpo.core import fourier
from rpo.core.arrays import TAU, Array, flatten
from rpo.orbits.close_segment import ClosedSegment, SampledPath
from rpo.orbits.series import Series
from rpo.orbits.time_map import UNIFORM_TIME, TimeMap
from rpo.parallel.layout import BATCH_ENTRIES, choose_layout
from rpo.parallel.partition import Partition, Sliceable
from rpo.symmetry.group import Element, Group

if TYPE_CHECKING:
    from rpo.parallel.job import Comm

# A closing element that is this near to having an exact order, in turns, is rounded to have it.
EXACT_ORDER = 1e-4
# A time-mapped loop starts with this many points for each cell of its map: as many as the degree of
# the polynomials that the cells were fitted to.
POINTS_PER_CELL = 8
# Its drift is lifted from this many even samples, which follow any frame that turns a few times.
LIFT_SAMPLES = 257


@dataclass(frozen=True, eq=False)
class Closing:
    """A loop that consists of `parts` images of its first part: β(s) = element · β(s + 1/parts)."""

    element: Element
    parts: int

    @property
    def discrete(self) -> str | None:
        """The name of the element's discrete part, if it has one."""
        return self.element.discrete

    def next_part(self, group: Group, states: Array) -> Array:
        """β(s + 1/parts) from β(s)."""
        return group.undo(self.element, states)

    def previous_part(self, group: Group, states: Array) -> Array:
        """β(s - 1/parts) from β(s)."""
        return group.act(self.element, states)

    def imposed_on(self, loop: Loop) -> Loop:
        """The nearest loop that closes in this way: the mean of the loop's delayed images."""
        delay = np.exp(1j * TAU * loop.partition.numbers / self.parts)
        images = [loop.local]
        for _ in range(self.parts - 1):
            images.append((loop.group.act_on_series(self.element, images[-1]).T * delay).T)
        drift = loop.group.centred(Element(loop.drift, self.discrete))[0].drift
        return replace(loop, local=np.mean(images, axis=0), drift=drift)

    def moved(self, group: Group, by: Element) -> Closing:
        """The closing of the loop's image under an element."""
        if by.discrete or not group.central.all():
            return NO_CLOSING  # the conjugate need have no name; `Loop.closed_by` can find one
        shift: Array = by.drift - group.conjugation(self.discrete) @ by.drift
        return Closing(Element(self.element.drift + shift, self.discrete), self.parts)


class OnePart(Closing):
    """The closing of a loop with no known symmetry in time, whose element is the identity."""

    def next_part(self, group: Group, states: Array) -> Array:
        return states

    def previous_part(self, group: Group, states: Array) -> Array:
        return states

    def imposed_on(self, loop: Loop) -> Loop:
        return loop

    def moved(self, group: Group, by: Element) -> Closing:
        return self


NO_CLOSING = OnePart(Element(np.zeros(0)), 1)
NO_TURNS = np.zeros(1)


@dataclass(frozen=True, eq=False)
class Loop(Series):
    """A curve with z(0) = exp(drift) · z(period), whether or not it solves anything.

    With one temporal mode the loop is steady in its frame, and `period` is only a unit of time.
    `Series` describes how it is distributed over ranks.
    """

    period: float
    drift: Array
    closing: Closing = NO_CLOSING
    """If the loop is known to have several parts, the solvers compute on the first alone."""
    time_map: TimeMap = UNIFORM_TIME
    """τ(s). Only the loop of an ODE may have one that is not uniform."""
    turns: Array = field(default_factory=lambda: NO_TURNS)
    """The whole turns that each field gains in a period if it is an angle, so that z(t) gains
    2π turns t/T. It broadcasts over the fields."""

    @classmethod
    def steady(cls, group: Group, state: Array, velocity: Array) -> Loop:
        """The curve z(t) = exp(-velocity t) · state."""
        return cls(group, state[None].astype(complex), 1.0, velocity)

    @classmethod
    def from_coefficients(
        cls, group: Group, whole: Sliceable, period: float, drift: Array, comm: Comm | None = None
    ) -> Loop:
        """A loop on the ranks of `comm`. Each reads only its own frequencies, and sends nothing."""
        empty = cls(group, np.zeros(0), period, drift, layout=choose_layout(comm, whole.shape))
        return empty.with_coefficients(whole)

    @classmethod
    def from_trajectory(
        cls,
        group: Group,
        path: Array | SampledPath,
        duration: float,
        closing: Element,
        relift: bool = True,
    ) -> Loop:
        """The loop that closes a `path` of even samples with z(0) ≈ closing · z(duration).

        If `closing` has a discrete part of order p, the loop joins p images of the path. With
        `relift`, whole turns are added to the drift so as to centre the temporal spectrum.
        """
        if not isinstance(path, SampledPath):
            path = SampledPath.whole(path)
        segment = ClosedSegment(group, path, closing, relift)
        parts = segment.parts
        loop = cls(group, path.local[:0], parts * duration, parts * segment.drift)
        loop = replace(loop, layout=path.layout, turns=segment.turns)
        # With angles or offsets, the parts are images of each other only up to a constant.
        if parts > 1 and group.is_linear:
            loop = replace(loop, closing=Closing(group.identity(closing.discrete), parts))
        fractions = path.intervals.local / path.count
        frames = (segment.frames(path.local[:-1], fractions, part) for part in range(parts))
        return loop.through_samples(frames, path.intervals)

    @classmethod
    def time_mapped(
        cls, group: Group, curve: Callable[[Array], Array], duration: float, closing: Element
    ) -> Loop:
        """As `from_trajectory`, with a time map and a resolution that suit the curve.

        `curve` gives an ODE's states at any times from 0 to `duration`.
        """
        path = SampledPath.whole(curve(np.linspace(0, duration, LIFT_SAMPLES)))
        segment = ClosedSegment(group, path, closing, relift=True)

        def beta(fractions: Array) -> Array:
            parts, within = np.divmod(fractions % 1 * segment.parts, 1)
            states = curve(within * duration).astype(complex)
            for part in range(segment.parts):
                here = parts == part
                states[here] = segment.frames(states[here], within[here], part)
            return states

        time_map = TimeMap.fitted(lambda fractions: flatten(beta(fractions)))
        points = fourier.ladder(POINTS_PER_CELL * time_map.cells)
        coefficients = fourier.analyse(beta(time_map.time(np.arange(points) / points)), [0])
        period, drift = segment.parts * duration, segment.parts * segment.drift
        return cls(group, coefficients, period, drift, time_map=time_map, turns=segment.turns)

    @property
    def parts(self) -> int:
        return self.closing.parts

    @property
    def winds(self) -> bool:
        """Whether some angle gains whole turns in a period."""
        return bool(self.turns.any())

    @property
    def ramp(self) -> Array:
        """The uniform state that the whole turns of the angles add in a period."""
        space = self.group.space
        return space.uniform(np.broadcast_to(TAU * self.turns, len(space.fields)), self.shape)

    def piece(self, duration: float, intervals: int, closing: Element) -> Loop:
        """The loop that closes this one's path from 0 to `duration`."""
        path = self.sample_path(duration, intervals)
        return Loop.from_trajectory(self.group, path, duration, closing)

    def with_new_time_map(self) -> Loop:
        """The same curve of an ODE, under a time map that is fitted to it afresh."""
        return Loop.time_mapped(self.group, self.states, self.period, Element(self.drift))

    def on(self, group: Group) -> Loop:
        """The same loop with another problem's group, and so in that problem's field scales."""
        ratio = self.group.space.units / group.space.units
        return replace(
            self, group=group, local=self.local if (ratio == 1).all() else self.local * ratio
        )

    def closed_by(self, element: Element, period: float) -> Loop:
        """The loop, with the knowledge that z(t) = element · z(t + period), if that can be used."""
        group, parts = self.group, round(self.period / period)
        is_usable = self.time_map.is_uniform and group.central.all() and group.is_linear
        if not (is_usable and parts > 1 and abs(parts * period / self.period - 1) < EXACT_ORDER):
            return self
        drift = element.drift - self.drift / parts
        turns = group.centred(Element(drift, element.discrete))[0].drift * parts / group.periods
        excess = turns - turns.round()
        if np.abs(excess).max(initial=0) > EXACT_ORDER or parts % group.order(element.discrete):
            return self
        exact = Element(drift - excess * group.periods / parts, element.discrete)
        # Only one part is sampled from now on, so the ranks have fewer times to share.
        return replace(self, closing=Closing(exact, parts)).distributed_like(self)

    def projected(self) -> Loop:
        """The nearest loop that lies in the state space at all times, and closes as it should."""
        return self.closing.imposed_on(self.with_local(self.group.space.project_series(self.local)))

    def moved(self, element: Element) -> Loop:
        """The loop element · z(t)."""
        group = self.group
        drift = group.conjugated(group.conjugation(element.discrete) @ self.drift, element.drift)
        local = group.act_on_series(element, self.local)
        local[self.partition.numbers == 0] += group.offset(element.drift, self.shape)
        turns = self.turns
        if self.winds and element.discrete:
            turns = group.map_named(element.discrete).matrix.real @ turns
        closing = self.closing.moved(group, element)
        return replace(self, local=local, drift=drift, closing=closing, turns=turns)

    def delayed(self, time: float) -> Loop:
        """The loop z(t + time)."""
        fraction = time / self.period
        start = float(self.time_map.inverse(np.array(fraction)))
        phases = np.exp(1j * TAU * start * self.partition.numbers)
        local = self.group.flow(self.drift, -fraction, (self.local.T * phases).T)
        gain = self.ramp - self.group.offset(self.drift, self.shape)
        local[self.partition.numbers == 0] += fraction * gain
        return replace(self, local=local, time_map=self.time_map.delayed(start))

    def in_phase(self) -> Loop:
        """The loop from a time at which the forcing has t=0, with its angles then within ±π."""
        space, loop = self.group.space, self
        if not space.is_angle.any():  # the phase of a forcing is an angle too
            return self
        if self.winds:
            loop = self.delayed(space.forcing_delay(self.states(0.0), self.turns) * self.period)
        return loop.with_local(loop.local - loop.constant(space.whole_turns(loop.states(0.0))))

    def velocity(self) -> Loop:
        """The loop of dz/dt, less its part along the drift. The time map must be uniform."""
        slopes = self.derivative().local
        slopes[self.partition.numbers == 0] += self.ramp
        linear = replace(self, group=self.group.linear, closing=NO_CLOSING, turns=NO_TURNS)
        return linear.with_local(slopes / self.period)

    def states(self, times: Array | float) -> Array:
        """z(t) at a few times, on every rank."""
        fractions = np.asarray(times) / self.period
        return self._in_fixed_frame(self.at(self.time_map.inverse(fractions)), fractions)

    def path(self, intervals: int) -> Array:
        """z(t) at even times from 0 to the period, both included, on every rank."""
        return self.states(np.linspace(0, self.period, intervals + 1))

    def sample_path(self, duration: float, intervals: int) -> SampledPath:
        """z(t) at even times from 0 to `duration`, divided among the loop's ranks."""
        instants = np.linspace(0, duration, intervals + 1)
        if intervals < self.layout.mesh.time:
            return SampledPath(self.states(instants), self.layout.unsplit(), intervals)
        ends, numbers = self.layout.times(intervals).with_ends()
        fractions = instants[numbers] / self.period
        beta = self.local_at(self.time_map.inverse(fractions), ends)
        states = self._in_fixed_frame(beta, fractions[ends.local])
        return SampledPath(states, self.layout, intervals)

    def frames(self, count: int) -> Array:
        """The states in the moving frame at `count` even values of s, on every rank.

        They are β with the turns of the angles added. `count` is no less than `frequencies`.
        """
        times = self.layout.times(count)
        return times.gather(self.local_frames(times))

    def local_frames(self, times: Partition) -> Array:
        """This rank's share of the `frames`."""
        return self.unwound(self.sampled(times), self.time_map.time(times.local / len(times)))

    def map_frames(self, count: int, function: Callable[[Array], Array]) -> Array:
        """A few numbers for each of `count` frames. `function` maps a batch to (time, ...)."""
        times = self.layout.times(count)
        frames = self.local_frames(times)
        batches = np.array_split(frames, min(len(frames), 1 + frames.size // BATCH_ENTRIES))
        return times.gather(np.concatenate([function(batch) for batch in batches]))

    def through_frames(self, count: int, function: Callable[[Array], Array]) -> Loop:
        """The loop whose β is `function` of `count` frames. It keeps the period and the drift."""
        times = self.layout.times(count)
        plain = replace(self, closing=NO_CLOSING, time_map=UNIFORM_TIME, turns=NO_TURNS)
        return plain.through_samples([function(self.local_frames(times))], times)

    def weights(self, count: int) -> Array:
        """The share of the period that each of `count` frames stands for."""
        dt_ds = self.time_map.dt_ds(np.arange(count) / count)
        return np.asarray(dt_ds / dt_ds.sum())

    def unwound(self, beta: Array, fractions: Array) -> Array:
        """Values of the periodic β at these fractions t/T, with the angles' turns added."""
        return beta + np.multiply.outer(fractions, self.ramp) if self.winds else beta

    def _in_fixed_frame(self, beta: Array, fractions: Array) -> Array:
        """z(t) from the values of β at these fractions t/T."""
        return self.group.carry(self.drift, -fractions, self.unwound(beta, fractions))
