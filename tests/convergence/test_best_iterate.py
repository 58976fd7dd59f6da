"""A solve that fails names the cause, says what to try, and keeps its best iterate."""

import time

import numpy as np
import pytest
from helpers import command

import rpo


def past_a_fold(a=0.01, b=1.0):
    """It has equilibria at x = b ± √(-a), so for a > 0 the residual has only a minimum."""
    x, y = rpo.real_fields("x y")
    return rpo.Equation({x: a + (x - b) ** 2, y: x - y})


def test_the_best_iterate_is_kept_apart_and_serves_as_a_guess(tmp_path):
    with pytest.raises(rpo.NotFound, match="no solution near it.*is kept as") as failure:
        rpo.solve(past_a_fold, tmp_path, guess=[1.5, 1], kind="equilibrium")
    best = rpo.load(failure.value.best.file)
    assert best.file.parent == tmp_path / "unverified" and not len(rpo.Catalogue(tmp_path))
    assert not best.verified and best.settings["failure"]
    assert best.residual == pytest.approx(0.01, rel=0.05)
    assert not rpo.verify(best)
    found = rpo.solve(rpo.Problem(past_a_fold, a=-0.01, b=0.8), guess=best.file)
    assert found.state()[0] == pytest.approx(0.9)


def test_the_commands_accept_the_best_iterate_of_an_orbit(tmp_path, ks_orbit):
    guess = ks_orbit.state(np.linspace(0, ks_orbit.period, 33))
    with pytest.raises(rpo.NotFound, match="time ran out; allow more --minutes") as failure:
        rpo.solve("ks", tmp_path, guess=1.1 * guess, period=16.3, minutes=1e-9)
    file = failure.value.best.file
    command(["plot", file, "-o", tmp_path / "best.png"])
    assert "orbit" in command(["list", file])
    assert rpo.solve("ks", guess=file).period == pytest.approx(ks_orbit.period, abs=1e-7)


def test_a_trajectory_of_many_periods_with_no_times_is_named_as_the_cause(lorenz_orbit):
    guess = lorenz_orbit.state(np.linspace(0, 30.3 * lorenz_orbit.period, 6000))
    with pytest.raises(rpo.NotFound, match="by the equation they span about 30.. periods"):
        rpo.solve("lorenz", guess=guess, period=1.5587, minutes=1e-9)


def test_a_wrong_subspace_is_named_as_the_cause():
    x = 2 * np.pi * np.arange(32) / 32
    with pytest.raises(rpo.InputError, match="nothing of the guess lies in the subspace"):
        rpo.solve("ks", guess=np.cos(x), kind="equilibrium", subspace="reflection")
    with pytest.raises(rpo.NotFound, match="lies outside the subspace reflection"):
        rpo.solve("ks", guess=np.cos(x) + 1e-4 * np.sin(4 * x), period=2.0, subspace="reflection")


@pytest.mark.slow
def test_the_time_limit_holds_for_a_rough_state_on_a_fine_grid():
    state, began = np.random.default_rng(0).normal(size=2928), time.process_time()
    with pytest.raises(rpo.NotFound):
        rpo.solve("ks", guess=state, period=20.5, minutes=0.02)
    assert time.process_time() - began < 15  # with no limit it takes minutes
