"""Notice that a guess for an orbit is shrinking to a steady state, before the solver gets there."""

from collections.abc import Callable
from typing import TypeAlias

from rpo.convergence.reduction import ROUGHLY_STEADY
from rpo.equation.problem import Problem
from rpo.orbits.least_period import unsteadiness
from rpo.orbits.loop import Loop
from rpo.timestepping.rates import frame_velocity

Watch: TypeAlias = Callable[[Loop], None]

# A loop has collapsed once it is roughly steady, and its swing is below this share of the guess's.
SHRUNK = 0.1


class Collapsed(Exception):
    """The iterates have all but reached `steady`, which is a guess for a steady solution."""

    def __init__(self, steady: Loop) -> None:
        self.steady = steady


def collapse_watch(problem: Problem, guess: Loop) -> Watch | None:
    """What raises `Collapsed` on such an iterate; None if looking would cost more than it saves.

    The solver approaches a steady state slowly, since its period is arbitrary. Only with several
    spatial axes is a step dear enough to be worth a look.
    """
    if guess.is_steady or problem.space.dimension < 2:
        return None
    limit = min(ROUGHLY_STEADY, SHRUNK * unsteadiness(guess))

    def watch(iterate: Loop) -> None:
        if unsteadiness(iterate, limit) < limit:
            state = iterate.on(problem.group).states(0.0)
            raise Collapsed(Loop.steady(problem.group, state, frame_velocity(problem, state)[0]))

    return watch
