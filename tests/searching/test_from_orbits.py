"""`--guesses near` and `--guesses joined`."""

import math
from dataclasses import replace

import numpy as np
import pytest
import sympy
from helpers import ROOT

import rpo
from rpo.searching.guesses.select import guess_context, select_source
from rpo.searching.guesses.source import BatchRequest
from rpo.searching.known import KnownSolutions
from rpo.searching.plan import SearchPlan
from rpo.survey.scales import estimate_scales


def guesses_from(problem, orbit, guesses, turns):
    """One batch of loops, for a search of about this many turns of the only known orbit."""
    known = KnownSolutions()
    known.stored = lambda: [orbit]
    periods = ((turns - 0.2) * orbit.period, (turns + 0.2) * orbit.period)
    context = guess_context(problem, SearchPlan(periods, guesses=guesses), estimate_scales(problem))
    batch = list(select_source(replace(context, known=known)).batch(BatchRequest(0)).guesses)
    assert {guess.origin for guess in batch} == {guesses}
    return [guess.curve for guess in batch]


@pytest.mark.parametrize("guesses", ["near", "joined"])
def test_they_fall_back_on_recurrences_and_then_lead_to_longer_orbits(tmp_path, guesses):
    short = rpo.search("lorenz", tmp_path, period=(1, 2.5), count=1, guesses=guesses)
    assert short[0].settings["guesses"] == "returns"
    rpo.search("lorenz", tmp_path, period=(1, 2.5), count=2)
    found = rpo.search("lorenz", tmp_path, period=(3.5, 4), count=3, guesses=guesses)
    assert found[-1].period > 3.5 and found[-1].settings["guesses"] == guesses


def test_a_relaxation_cycle_joined_to_itself_keeps_its_jumps():
    problem = rpo.Problem(ROOT / "tests" / "cases" / "van_der_pol.py", mu=30)
    orbit = rpo.solve(problem, period=50.5)
    assert orbit.period == pytest.approx(50.54368648, abs=1e-8)
    cycle = orbit.load_loop()
    joined = guesses_from(problem, orbit, "joined", turns=2)[0]
    assert not joined.time_map.is_uniform
    times = np.linspace(0, orbit.period, 20_001)
    for turn in (0, 1):  # the mean of y² comes almost wholly from the jumps
        speeds = joined.states(times + turn * orbit.period)[:, 1].real
        expected = (cycle.states(times)[:, 1].real ** 2).mean()
        assert (speeds**2).mean() == pytest.approx(expected, rel=1e-2)


@pytest.mark.parametrize("guesses", ["near", "joined"])
def test_a_running_angle_keeps_its_turns(guesses):
    def rotor():
        angle, speed = rpo.real_fields("angle speed")
        return rpo.Equation({angle: speed, speed: 1.5 - speed - sympy.sin(angle)}, angles=[angle])

    problem = rpo.Problem(rotor)
    orbit = rpo.solve(problem, period=5.3, guess=[0, 1.5])
    for loop in guesses_from(problem, orbit, guesses, turns=2):
        gained = loop.states(loop.period) - loop.states(0.0)
        assert gained.real == pytest.approx([4 * math.pi, 0], abs=1e-9)
        assert np.abs(loop.path(50)[:, 1]).max() < 3
