"""Find the period T and the group element g with z(0) = g · z(T) that a solution is stored with.

The solver works on a loop that closes up to the continuous group alone. If a discrete symmetry
closes it sooner, the stored period is that shorter one.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rpo.convergence.context import Context
from rpo.convergence.failures import ConvergenceFailure
from rpo.core import fourier
from rpo.core.errors import Failure
from rpo.core.tolerances import TOLERANCES
from rpo.orbits.least_period import closing_element, closing_share
from rpo.orbits.loop import Loop
from rpo.symmetry.group import Element
from rpo.timestepping.rates import frame_velocity

# States this close, relative to their size, are equal on a loop that is not fully converged.
SAME_STATE = 2e-4
# On a truncated loop they may differ by this many times its last coefficients.
TRUNCATION_MARGIN = 10


class Periodic(NamedTuple):
    """A loop with z(0) = closing · z(period)."""

    loop: Loop
    period: float
    closing: Element


def to_fundamental_period(context: Context, loop: Loop, discrete: str | None) -> Periodic | Failure:
    """The loop with the period after which `discrete` closes it, and its mirror at the origin."""
    loop = _without_idle_drift(context, loop)
    if discrete is None or loop.is_steady:
        return Periodic(loop, loop.period, Element(loop.drift))
    period = loop.period * closing_share(loop, discrete)
    tolerance = max(SAME_STATE, TRUNCATION_MARGIN * max(map(fourier.tail, loop.envelopes)))
    closing = closing_element(loop, period, discrete, tolerance)
    if closing is None:
        return Failure(ConvergenceFailure.LACKS_SYMMETRY, f"it does not close after {discrete}")
    closing, shift = loop.group.centred(closing)
    if shift.drift.any():
        loop = loop.moved(shift)
    return Periodic(loop.closed_by(closing, period), period, closing)


def _without_idle_drift(context: Context, loop: Loop) -> Loop:
    """The loop with no drift along symmetries that leave it unchanged, where drift is arbitrary."""
    if loop.is_steady:
        velocity = frame_velocity(context.problem, loop.mean_state(), context.comm)[0]
        return replace(loop, drift=context.ranks.agree(velocity))
    speeds = np.array([loop.partition.norm(each) for each in loop.group.tangents(loop.local)])
    is_idle = speeds * loop.group.periods < TOLERANCES.fine_residual * loop.norm()
    return replace(loop, drift=np.where(is_idle, 0.0, loop.drift))
