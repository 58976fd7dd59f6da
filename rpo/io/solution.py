"""A solution, with everything that is known about it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rpo.core.arrays import Array
from rpo.core.errors import describe
from rpo.io.display import solution_html, solution_text
from rpo.io.settings import Settings
from rpo.orbits.isotropy import Symmetry
from rpo.orbits.loop import Loop
from rpo.stability.spectrum import Spectrum
from rpo.symmetry.group import Element, Group

if TYPE_CHECKING:
    from rpo.parallel.job import Comm

ORBIT, RELATIVE_EQUILIBRIUM, EQUILIBRIUM = KINDS = "orbit", "relative equilibrium", "equilibrium"
SystemKey: TypeAlias = tuple[str, tuple[tuple[str, float], ...]]


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """An orbit or a steady solution, with its spectrum, its symmetry and its checks.

    It satisfies z(0) = exp(drift) σ · z(period), where σ is the symmetry named by `discrete`, if
    any. A steady solution repeats after any time, so its period is set to 1 and its drift is a
    velocity. Solutions come from `rpo.search`, `rpo.solve`, `rpo.load` and the like, and never
    change.

    Attributes:
        problem: The problem's name.
        parameters: Its parameters, by name.
        kind: "orbit", "relative equilibrium" or "equilibrium".
        period: The least period, relative to the continuous group.
        drift: One number for each continuous symmetry, in the order of their declaration.
        discrete: The name of σ, or None.
        resolution: (Nx, ..., Nt).
        verified: Whether the `residual` and the `closure` are small enough.
        spectrum: The Floquet exponents, or a steady solution's eigenvalues.
        symmetry: The symmetries that the solution has itself.
        file: Where it is stored, or None.

    Example:
        >>> orbit = rpo.published("cgle", 14)
        >>> round(orbit.period, 5), orbit.state([0, 0.05]).shape == (2, orbit.resolution[0])
        (0.11282, True)
    """

    problem: str
    parameters: Mapping[str, float]
    kind: str
    period: float
    drift: tuple[float, ...]
    discrete: str | None
    resolution: tuple[int, ...]
    residual: float
    """‖F‖₂."""
    closure: float
    """The relative gap that time integration leaves after one period."""
    verified: bool
    spectrum: Spectrum
    symmetry: Symmetry
    averages: Mapping[str, float]
    """The time average of each of the problem's observables."""
    settings: Settings
    """How the solution was made."""
    file: Path | None = None
    found: int = 0
    """How many guesses of searches in its catalogue have led to it."""

    # The rest is not public.
    generators: tuple[str, ...] = field(kw_only=True)
    source: str = field(kw_only=True)
    equation: str = field(kw_only=True)
    record: str = field(kw_only=True, default="")
    """The equation as data: see `rpo.equation.sources.record`. Format 1 has none."""
    invariants: Array = field(kw_only=True)
    load_loop: LoopSource = field(kw_only=True)
    """Call it for the loop. A stored solution's coefficients stay on disk until then."""

    def __repr__(self) -> str:
        return f"<{self}>"

    def __str__(self) -> str:
        return solution_text(self)

    def _repr_html_(self) -> str:
        return solution_html(self)

    @property
    def coefficients(self) -> Array:
        """The space-time Fourier coefficients (n, field, m, ...), with modes in ascending order."""
        loop = self.load_loop()
        return loop.gather()[:, : len(loop.group.space.declared.fields)]

    @property
    def bifurcation(self) -> str | None:
        """The type of bifurcation that continuation located here, if any."""
        return self.settings.get("bifurcation")

    @property
    def closing(self) -> Element:
        return Element(np.array(self.drift), self.discrete)

    @property
    def group(self) -> Group:
        """The loop's group, for which no coefficients are read."""
        return self.load_loop.group()

    def distributed_loop(self, comm: Comm | None) -> Loop:
        """The loop, laid out over the ranks of `comm`, which call this together."""
        return self.load_loop.distributed(comm)

    def with_loop(self, loop: Loop) -> Solution:
        """The solution with this loop in memory."""
        return replace(self, load_loop=LoopInMemory(loop))

    def gathered(self) -> Solution:
        """The solution in a form that each rank can use alone, after its job has ended."""
        if not isinstance(self.load_loop, LoopInMemory):
            return self
        return self.with_loop(self.load_loop().gathered())

    @property
    def system(self) -> str:
        return describe(self.problem, self.parameters)

    @property
    def system_key(self) -> SystemKey:
        """Equal for solutions of one equation at the same parameters."""
        return system_key(self.problem, self.parameters)

    def state(self, time: ArrayLike = 0.0) -> Array:
        """The fields on the grid x_j = jL/Nx, or an ODE's state vector, at one time or many.

        The shape is (*times, field, Nx, ...), without the field axis if a PDE has one field.
        Between walls the grid is x_j = (j + 1/2) L/Nx.
        """
        loop = self.load_loop()
        space, states = loop.group.space.declared, loop.states(np.asarray(time, float))
        values = space.values(states.take(range(len(space.fields)), space.state_axes[0]))
        if space.domain.coordinates and len(space.fields) == 1:
            values = values.squeeze(space.state_axes[0])
        return values.real if all(space.real) else values


class LoopSource(Protocol):
    """Where a solution's loop is kept: in memory, or in a file."""

    def __call__(self) -> Loop:
        """The loop as it is held, or the whole of one that is in a file."""

    def distributed(self, comm: Comm | None) -> Loop:
        """The loop, laid out over the ranks of `comm`, which call this together."""

    def group(self) -> Group:
        """The loop's group, for which no coefficients are read."""


@dataclass(frozen=True)
class LoopInMemory:
    """The `LoopSource` of a solution that has been computed or loaded."""

    loop: Loop

    def __call__(self) -> Loop:
        return self.loop

    def distributed(self, comm: Comm | None) -> Loop:
        return self.loop.distributed(comm)

    def group(self) -> Group:
        return self.loop.group


def system_key(name: str, parameters: Mapping[str, float]) -> SystemKey:
    """A key that is equal for one equation at the same parameters."""
    return name, tuple(sorted(parameters.items()))
