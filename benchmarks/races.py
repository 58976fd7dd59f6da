"""What the races on Kuramoto-Sivashinsky orbits at L=22 share: guesses, our side, and the score."""

import json
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

import rpo
from benchmarks.tools import CHECKOUT, OURS_ONLY, Attempt, report, score
from rpo.core.arrays import Array
from rpo.orbits.loop import Loop
from rpo.symmetry.group import Element

# The period and shift of the four shortest relative periodic orbits in the data of Cvitanović,
# Davidchack and Siminos (2010). Short orbits suit shooting and dense matrices best.
ORBITS = ((16.3149, 2.8634), (32.7975, 10.9582), (33.4968, 4.0447), (34.6382, 9.5983))
RESOLUTION = (32, 64)
# A guess is won if the solver converges, to a period within this share of the resolved orbit's.
# A shooting method pays for each digit with shorter steps, so we ask for few.
PERIOD_ERROR = 2e-4
# A baseline gives up on one guess after this many CPU seconds.
CUT_OFF = 60.0
# Methods are compared on other guesses than those of the race.
RACE_SEED, TRIAL_SEED = 0, 1


class Guess(NamedTuple):
    """A loop near an orbit, and that orbit's period."""

    loop: Loop
    period: float


def guesses(off_by: float, seed: int = RACE_SEED) -> list[Guess]:
    """Each orbit, with noise of its own spectrum and this relative size, and a period 1% long."""
    rng, made = np.random.default_rng(seed), []
    for orbit in _orbits():
        size = np.abs(orbit.local)
        noise = size * (rng.normal(size=size.shape) + 1j * rng.normal(size=size.shape))
        noise = orbit.with_local(noise).projected().local
        noise *= off_by * np.linalg.norm(size) / np.linalg.norm(noise)
        loop = replace(orbit, local=orbit.local + noise, period=1.01 * orbit.period)
        made.append(Guess(loop, orbit.period))
    return made


def ours(solve: Callable[[Loop], float], field: Sequence[Guess]) -> list[Attempt]:
    """What `solve`, which returns a period, makes of each guess."""
    attempts = []
    for guess in field:
        began = time.process_time()
        try:
            failure = _miss(solve(guess.loop), guess)
        except rpo.NotFound as error:
            failure = str(error)
        attempts.append(Attempt(time.process_time() - began, failure))
    return attempts


def values(loop: Loop) -> Array:
    """The field in the moving frame: (time, x)."""
    return loop.group.space.values(loop.frames(RESOLUTION[1]))[:, 0].real


class Rival(NamedTuple):
    """A package on PyPI, which runs as `benchmarks/NAME_side.py` in an environment of its own."""

    name: str
    version: str

    def attempts(
        self, method: str, field: Sequence[Guess], cut_off: float = CUT_OFF
    ) -> list[Attempt]:
        """What one of its methods makes of each guess."""
        task = {"method": method, "cut_off": cut_off, "guesses": [_plain(g.loop) for g in field]}
        done = subprocess.run(
            [self._python(), "-m", f"benchmarks.{self.name}_side"],
            input=json.dumps(task), stdout=subprocess.PIPE, text=True, check=True, cwd=CHECKOUT,
        )  # fmt: skip
        return [
            Attempt(seconds, end if isinstance(end, str) else _miss(end, guess))
            for (seconds, end), guess in zip(json.loads(done.stdout.splitlines()[-1]), field)
        ]

    def race(self, method: str, solve: Callable[[Loop], float], off_by: float) -> None:
        """Report its method and our `solve` on the same guesses."""
        field = guesses(off_by)
        theirs = None if OURS_ONLY else self.attempts(method, field)
        score(f"{off_by:.0%} off", ours(solve, field), f"{self.name} with {method}", theirs)

    def try_out(self, methods: Sequence[str], off_by: float) -> None:
        """Report each method on two guesses, or up to the first that it loses.

        It is cut off at 1.5 times the best time so far.
        """
        field, cut_offs = guesses(off_by, TRIAL_SEED)[:2], [CUT_OFF, CUT_OFF]
        for method in methods:
            attempts: list[Attempt] = []
            for index, guess in enumerate(field):
                attempts += self.attempts(method, [guess], cut_offs[index])
                if attempts[-1].failure:
                    break
                cut_offs[index] = min(cut_offs[index], 1.5 * attempts[-1].seconds)
            report(f"{off_by:.0%} off, {method}", "; ".join(map(str, attempts)))

    def _python(self) -> Path:
        folder = Path(os.environ.get(f"{self.name.upper()}_VENV", f".venv-{self.name}")).absolute()
        python, installed = folder / "bin" / "python", f"{self.name}-{self.version}.dist-info"
        if not any(folder.glob(f"lib/*/site-packages/{installed}")):
            print(f"installing {self.name} into {folder}", flush=True)
            subprocess.run([sys.executable, "-m", "venv", folder], check=True)
            package = f"{self.name}=={self.version}"
            subprocess.run([python, "-m", "pip", "install", "--quiet", package], check=True)
        return python


@cache
def _orbits() -> list[Loop]:
    found = (rpo.solve("ks", period=period, drift=[shift]) for period, shift in ORBITS)
    return [_placed(orbit.load_loop()).resized(RESOLUTION) for orbit in found]


def _placed(orbit: Loop) -> Loop:
    """The orbit from its greatest energy on, with a real first mode then.

    So the guesses do not depend on the way by which we found it.
    """
    group, (times, step) = orbit.group, np.linspace(0, orbit.period, 256, retstep=True)
    peak = times[group.space.norm(orbit.states(times)).argmax()]
    start = minimize_scalar(
        lambda t: -group.space.norm(orbit.states(t)),
        bounds=(peak - step, peak + step), method="bounded",
    ).x  # fmt: skip
    path, first = orbit.states(start + times), orbit.shape[0] // 2 + 1
    shift = -np.angle(path[0, 0, first]) / math.tau * group.periods
    return Loop.from_trajectory(
        group, group.act(Element(shift), path), orbit.period, Element(orbit.drift)
    )


def _plain(loop: Loop) -> dict[str, object]:
    return {"field": values(loop).tolist(), "period": loop.period, "shift": float(loop.drift[0])}


def _miss(period: float, guess: Guess) -> str | None:
    error = abs(period / guess.period - 1)
    return None if error < PERIOD_ERROR else f"its period is off by {error:.1e}"
