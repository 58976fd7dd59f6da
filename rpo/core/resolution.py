"""The resolution of a loop, and the numbers of modes that it stands for."""

from __future__ import annotations

from collections.abc import Iterable

from rpo.core.arrays import Shape


class Resolution(tuple[int, ...]):
    """(Nx, ..., Nt) as in the paper. An axis of resolution N holds N - 1 modes.

    Example:
        >>> resolution = Resolution((48, 32))
        >>> resolution.shape, resolution.frequencies, resolution.label
        ((47,), 31, '48x32')
    """

    @classmethod
    def of_modes(cls, shape: Shape, frequencies: int = 1) -> Resolution:
        """The resolution with these numbers of modes in space and in time."""
        return cls(count + 1 for count in (*shape, frequencies))

    @property
    def space(self) -> Shape:
        """(Nx, ...)."""
        return self[:-1]

    @property
    def time(self) -> int:
        """Nt, which is 2 for a steady solution."""
        return self[-1]

    @property
    def shape(self) -> Shape:
        """The number of modes along each spatial axis."""
        return tuple(points - 1 for points in self.space)

    @property
    def frequencies(self) -> int:
        """The number of modes in time."""
        return self.time - 1

    @property
    def label(self) -> str:
        """As tables and messages show it."""
        return "x".join(map(str, self))

    def with_space(self, space: Iterable[int]) -> Resolution:
        """The same with another (Nx, ...)."""
        return Resolution((*space, self.time))

    def with_time(self, time: int) -> Resolution:
        """The same with another Nt."""
        return Resolution((*self.space, time))
