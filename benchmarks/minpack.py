"""A search's guesses, each to ‖F‖₂ < 1e-9 on its own grid, against the paper's solver: lmder.

The grid is the search's coarse one, since a step of lmder on the paper's 32×48 takes about 40 s.
Its cost grows as the cube of the unknowns, so a small grid favours it.

`python -m benchmarks --try-out minpack` compares its settings.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import count, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import leastsq

import rpo
from benchmarks.tools import OURS_ONLY, Attempt, report, score
from rpo.convergence.attempts import converge
from rpo.convergence.context import Context
from rpo.convergence.solves import descend
from rpo.core.arrays import Array
from rpo.core.errors import Failure
from rpo.core.tolerances import TOLERANCES
from rpo.orbits.loop import Loop
from rpo.searching.guesses.select import guess_context, select_source
from rpo.searching.guesses.source import BatchRequest
from rpo.searching.plan import SearchPlan
from rpo.survey.scales import estimate_scales
from rpo.systems.dense_block import DenseBlock
from rpo.systems.system import System
from rpo.timestepping.rates import rate_of

PERIODS, GUESSES, RACE_SEED, TRIAL_SEED = (0.02, 0.2), 8, 0, 1
# lmder has no test for a stall, and would crawl on for hundreds of steps. We stop it once so many
# steps have cut its residual by less than this share.
PATIENCE, LEAST_PROGRESS = 12, 0.025


class Settings(NamedTuple):
    """How lmder is run. Its Jacobian is always analytic."""

    phase: str
    weighted: bool
    """Whether the equations have the weights of our rough stage."""
    scaled: bool
    """Whether the unknowns have its scales, in place of the norms of the Jacobian's columns."""


PAPER = Settings("arguments", weighted=False, scaled=False)
BEST = Settings("orthogonal", weighted=True, scaled=True)
TRIED = (BEST, BEST._replace(scaled=False), PAPER._replace(phase="orthogonal"), PAPER)


class Stop(Exception):
    """Ends a run of lmder from inside."""


def run(_: Path) -> None:
    problem = rpo.Problem("cgle")
    guesses = list(islice(_guesses(problem, RACE_SEED), GUESSES))
    grids = {"×".join(map(str, guess.resolution)) for guess in guesses}
    _attempt(partial(_ours, problem), guesses[0])  # loads the kernels and makes the plans
    ours = [_attempt(partial(_ours, problem), guess) for guess in guesses]
    theirs = None if OURS_ONLY else [_attempt(partial(_lmder, problem, BEST), g) for g in guesses]
    score(f"a search's first guesses at {', '.join(sorted(grids))}", ours, "lmder", theirs)


def try_out() -> None:
    problem = rpo.Problem("cgle")
    guesses = list(islice(_guesses(problem, TRIAL_SEED), 3))
    for settings in TRIED:
        attempts = (_attempt(partial(_lmder, problem, settings), guess) for guess in guesses)
        report(str(settings), "; ".join(map(str, attempts)))


def _guesses(problem: rpo.Problem, seed: int) -> Iterator[Loop]:
    """Those of `rpo search`, in its order."""
    scales = estimate_scales(problem)
    assert not isinstance(scales, Failure)
    source = select_source(guess_context(problem, SearchPlan(PERIODS, seed), scales))
    for number in count():
        curves = (guess.curve for guess in source.batch(BatchRequest(number)).guesses)
        yield from (curve for curve in curves if isinstance(curve, Loop))


def _attempt(solve: Callable[[Loop], str | None], guess: Loop) -> Attempt:
    began = time.process_time()
    failure = solve(guess)
    return Attempt(time.process_time() - began, failure)


def _ours(problem: rpo.Problem, guess: Loop) -> str | None:
    result = descend(Context(problem), guess).result
    if not isinstance(result, Failure):
        result = converge(Context(problem), result)
    return str(result) if isinstance(result, Failure) else None


def _lmder(problem: rpo.Problem, settings: Settings, guess: Loop) -> str | None:
    """Why lmder fails, or None."""
    system = System(problem, guess, phase=settings.phase)
    block, norms, weighted_norms = DenseBlock(system), [], []

    def vector(coordinates: Array) -> Array:
        block.scatter(coordinates, result := np.zeros_like(system.start))
        return result

    def residual(coordinates: Array) -> Array:
        values = block.gather(system.residual(vector(coordinates)))
        norms.append(np.linalg.norm(values))
        if norms[-1] < TOLERANCES.verified_residual:
            raise Stop
        return weights * values

    def jacobian(coordinates: Array) -> Array:
        weighted_norms.append(np.linalg.norm(residual(coordinates)))
        earlier = weighted_norms[-1 - PATIENCE] if len(weighted_norms) > PATIENCE else np.inf
        if weighted_norms[-1] > (1 - LEAST_PROGRESS) * earlier:
            raise Stop
        system.linearise(vector(coordinates))
        return block.matrix().T * weights

    system.linearise(system.start)
    sizes = np.hypot(np.abs(system.mean_jacobian().diagonal), rate_of(problem, guess)) ** 0.5
    scales = block.gather(system.pack(sizes * (1 + 1j), np.ones(system.borders)))
    weights = 1 / scales if settings.weighted else np.ones_like(scales)
    border = slice(-system.borders, None)
    scales[border] = np.linalg.norm(block.matrix()[:, border].T * weights, axis=1)
    with system, suppress(Stop):
        leastsq(
            residual, block.gather(system.start), Dfun=jacobian, col_deriv=True, full_output=True,
            ftol=1e-14, xtol=1e-14, diag=scales if settings.scaled else None,
        )  # fmt: skip
    return (
        None
        if min(norms) < TOLERANCES.verified_residual
        else f"stalled after {len(weighted_norms)} steps"
    )
