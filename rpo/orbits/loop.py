"""The moving-frame ansatz: z(t) = exp(-ξ t/T) β(t/T), with β(s) = Σ_n b_n exp(2πins)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rpo.core import fourier
from rpo.core.arrays import TAU, Array, flatten
from rpo.orbits.close_segment import ClosedSegment
from rpo.orbits.series import Series
from rpo.orbits.time_map import TimeMap
from rpo.parallel.partition import Partition
from rpo.symmetry.group import Element, Group

# A closing element that is this near to having an exact order, in turns, is rounded to have it.
EXACT_ORDER = 1e-4
# A clocked loop starts with this many points for each cell of its clock.
POINTS_PER_CELL = 8
# Its frame is chosen from this many even samples.
LIFT_SAMPLES = 257


@dataclass(frozen=True, eq=False)
class Closing:
    """A loop that consists of `parts` images of its first part: β(s) = element · β(s + 1/parts)."""

    element: Element
    parts: int


@dataclass(frozen=True, eq=False)
class Loop(Series):
    """A curve with z(0) = exp(drift) · z(period), whether or not it solves anything.

    With one temporal mode the loop is steady in its frame, and `period` is a mere unit of time.
    A large loop may be shared among ranks: see `Series`.
    """

    period: float
    drift: Array
    closing: Closing | None = None
    """If the loop is known to have several parts, the solvers compute on the first alone."""
    clock: TimeMap | None = None
    """With a clock, an ODE's z(t) is exp(-ξ t/T) β(s), where s follows from t/T = τ(s)."""
    turns: Array | None = None
    """The whole turns that each angle gains in a period, if any: z(t) gains 2π turns t/T."""

    @classmethod
    def steady(cls, group: Group, state: Array, velocity: Array) -> Loop:
        """The curve z(t) = exp(-velocity t) · state."""
        return cls(group, state[None].astype(complex), 1.0, velocity)

    @classmethod
    def from_trajectory(
        cls, group: Group, path: Array, duration: float, closing: Element, relift: bool = True,
        times: Partition | None = None,
    ) -> Loop:  # fmt: skip
        """Bend `path`, sampled evenly with both ends, into a loop with z(0) = closing · z(T).

        If `closing` has a discrete part of order p, the loop joins p images of the path.
        With `relift`, whole turns are added to the drift so as to centre the temporal spectrum.
        If ranks share the intervals as `times`, each passes its own stretch with both ends.
        """
        times = times or Partition.of_times(None, len(path) - 1)
        bend, fractions = (
            ClosedSegment(group, path, closing, relift, times),
            times.local / len(times),
        )
        # With angles or offsets, the parts are images of each other only up to a constant.
        is_folded = bend.parts > 1 and group.linear is group
        return cls(
            group,
            path[:1],
            bend.parts * duration,
            bend.parts * bend.drift,
            Closing(group.identity(closing.discrete), bend.parts) if is_folded else None,
            turns=bend.turns,
        ).analysed((bend.frames(path[:-1], fractions, j) for j in range(bend.parts)), times)

    def piece(self, duration: float, intervals: int, closing: Element) -> Loop:
        """The loop `from_trajectory` this one's path from 0 to `duration`."""
        path, times = self.own_path(duration, intervals)
        return Loop.from_trajectory(self.group, path, duration, closing, times=times).among(
            self.ranks
        )

    @classmethod
    def time_mapped(
        cls, group: Group, curve: Callable[[Array], Array], duration: float, closing: Element
    ) -> Loop:
        """As `from_trajectory`, with a clock that suits the curve, and a resolution to start from.

        `curve` gives an ODE's states at any times from 0 to `duration`.
        """
        path = curve(np.linspace(0, duration, LIFT_SAMPLES))
        bend = ClosedSegment(group, path, closing, True, Partition.of_times(None, LIFT_SAMPLES - 1))

        def beta(fractions: Array) -> Array:
            parts, within = np.divmod(fractions % 1 * bend.parts, 1)
            states = curve(within * duration).astype(complex)
            for part in range(bend.parts):
                states[parts == part] = bend.frames(
                    states[parts == part], within[parts == part], part
                )
            return states

        clock = TimeMap.fitted(lambda fractions: flatten(beta(fractions)))
        points = fourier.ladder(POINTS_PER_CELL * clock.cells)
        coefficients = fourier.analyse(beta(clock.time(np.arange(points) / points)), [0])
        period, drift = bend.parts * duration, bend.parts * bend.drift
        return cls(group, coefficients, period, drift, clock=clock, turns=bend.turns)

    def with_new_time_map(self) -> Loop:
        """The same curve of an ODE, under a clock that is fitted to it afresh."""
        return Loop.time_mapped(self.group, self.states, self.period, Element(self.drift))

    def on(self, group: Group) -> Loop:
        """The same loop with another problem's group, and so in that problem's field scales."""
        ratio = self.group.space.units / group.space.units
        coefficients = self.coefficients if (ratio == 1).all() else self.coefficients * ratio
        return replace(self, group=group, coefficients=coefficients)

    def closed_by(self, element: Element, period: float) -> Loop:
        """The loop, with the knowledge that z(t) = element · z(t + period), if that can be used."""
        group, parts = self.group, round(self.period / period)
        usable = parts > 1 and self.clock is None and group.central.all() and group.linear is group
        if not (usable and abs(parts * period / self.period - 1) < EXACT_ORDER):
            return self
        drift = element.drift - self.drift / parts
        shift = group.centred(Element(drift, element.discrete))[0].drift * parts / group.periods
        if np.abs(shift - shift.round()).max(initial=0) > EXACT_ORDER or parts % group.order(
            element.discrete
        ):
            return self
        drift = drift + (shift.round() - shift) * group.periods / parts
        return replace(self, closing=Closing(Element(drift, element.discrete), parts))

    def projected(self) -> Loop:
        """The nearest loop that lies in the state space at all times, and closes as it should."""
        space, coefficients = self.group.space, self.coefficients
        if any(space.real):
            real_part = (coefficients + space.conjugate(coefficients[::-1])) / 2
            coefficients = np.where(space.per_field(space.real), real_part, coefficients)
        if space.walls:
            coefficients = space.reflected_in_walls(coefficients)
        drift = self.drift
        if self.closing:
            element, parts = self.closing.element, self.closing.parts
            delay = np.exp(1j * TAU * self.deal.numbers / parts)
            images = [coefficients]
            for _ in range(parts - 1):
                images.append((self.group.act_on_series(element, images[-1]).T * delay).T)
            coefficients = np.mean(images, axis=0)
            drift = self.group.centred(Element(drift, element.discrete))[0].drift
        return replace(self, coefficients=coefficients * space.free(self.shape), drift=drift)

    def moved(self, element: Element) -> Loop:
        """The loop element · z(t)."""
        group = self.group
        drift = group.conjugation(element.discrete) @ self.drift
        drift = group.conjugated(drift, element.drift)
        closing = self.closing
        if closing and (element.discrete or not group.central.all()):
            closing = None  # its conjugate need have no name; `closed_by` can find one again
        elif closing:
            inner = closing.element
            shift: Array = element.drift - group.conjugation(inner.discrete) @ element.drift
            closing = replace(closing, element=replace(inner, drift=inner.drift + shift))
        coefficients = group.act_on_series(element, self.coefficients)
        coefficients[self.deal.numbers == 0] += group.offset(element.drift, self.shape)
        turns = self.turns
        if turns is not None and element.discrete:
            turns = group.map_named(element.discrete).matrix.real @ turns
        return replace(self, coefficients=coefficients, drift=drift, closing=closing, turns=turns)

    def delayed(self, time: float) -> Loop:
        """The loop z(t + time)."""
        fraction = time / self.period
        own = float(self.clock.inverse(np.array(fraction))) if self.clock else fraction
        phases = np.exp(1j * TAU * own * self.deal.numbers)
        later = self.group.flow(self.drift, -fraction, (self.coefficients.T * phases).T)
        gained = self.ramp - self.group.offset(self.drift, self.shape)
        later[self.deal.numbers == 0] += fraction * gained
        return replace(self, coefficients=later, clock=self.clock and self.clock.delayed(own))

    def states(self, times: Array | float) -> Array:
        """z(t) at any times."""
        fractions = np.asarray(times) / self.period
        own = self.clock.inverse(fractions) if self.clock else fractions
        frames = self.unwound(self.at(own), fractions)
        return self.group.carry(self.drift, -fractions, frames)

    def frames(self, count: int) -> Array:
        """β at `count` even values of s, no fewer than it has modes: z up to a group element."""
        times = self.times_of(count)
        return times.joined(self.own_frames(times))

    def own_frames(self, times: Partition) -> Array:
        """This rank's share of the `frames`."""
        frames = self.sampled(times)
        if self.turns is None:
            return frames
        return self.unwound(frames, self.times(times.local / len(times)))

    def velocity(self) -> Loop:
        """The loop of dz/dt, less its part along the drift. It has no clock."""
        slopes = self.derivative().coefficients
        slopes[self.deal.numbers == 0] += self.ramp
        linear = replace(self, group=self.group.linear, closing=None, turns=None)
        return replace(linear, coefficients=slopes / self.period)

    @property
    def ramp(self) -> Array:
        """The uniform state that the whole turns of the angles add in a period."""
        return self.group.space.uniform(0.0 if self.turns is None else TAU * self.turns, self.shape)

    def unwound(self, frames: Array, fractions: Array) -> Array:
        """Values of the periodic β at these fractions t/T, with the angles' turns added."""
        return frames if self.turns is None else frames + np.multiply.outer(fractions, self.ramp)

    def times(self, fractions: Array) -> Array:
        """t/T at these values of s."""
        return self.clock.time(fractions) if self.clock else fractions

    def in_phase(self) -> Loop:
        """The loop from a time at which the forcing has t=0, with its angles then within ±π."""
        space, loop = self.group.space, self
        if space.forced and self.turns is not None:
            phase = space.means(space.wrapped(self.states(0.0)))[-1]
            loop = self.delayed(-phase / (TAU * self.turns[-1]) * self.period)
        if not space.angles:
            return loop
        coefficients = loop.coefficients.copy()
        coefficients[loop.deal.numbers == 0] -= space.whole_turns(loop.states(0.0))
        return replace(loop, coefficients=coefficients)

    def weights(self, count: int) -> Array:
        """The share of the period that each of as many `frames` stands for."""
        pace = self.pace(np.arange(count) / count).ravel()
        return np.asarray(pace / pace.sum())

    def pace(self, fractions: Array) -> Array:
        """dt/ds over T at these s, with two more axes so as to multiply packed states."""
        return (self.clock.pace(fractions) if self.clock else np.ones(fractions.shape))[
            ..., None, None
        ]

    def own_path(self, duration: float, intervals: int) -> tuple[Array, Partition]:
        """z(t) at both ends of this rank's share of some even intervals, and who has which."""
        instants = np.linspace(0, duration, intervals + 1)
        if not self.shared or intervals < self.shared.ranks:
            return self.states(instants), Partition.of_times(None, intervals)
        ends, which = (times := self.times_of(intervals)).with_ends()
        fractions = instants[which] / self.period
        frames, own = self.at_own(fractions, ends), fractions[ends.local]
        return self.group.carry(self.drift, -own, self.unwound(frames, own)), times

    def path(self, intervals: int) -> Array:
        """z(t) at even times from 0 to the period, both included."""
        return self.states(np.linspace(0, self.period, intervals + 1))
