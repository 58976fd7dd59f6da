"""The chosen steps have the accuracy and the stability that were asked for."""

import numpy as np
import pytest

import rpo
from rpo.core.deadline import Deadline
from rpo.timestepping.etdrk4 import Etdrk4
from rpo.timestepping.step_size import accurate_step, stable_step


def cubic():
    x = rpo.real_fields("x")
    return rpo.Equation({x: 1000 - x**3})


@pytest.mark.parametrize("error", [1e-4, 1e-8])
def test_an_accurate_step_meets_its_error_and_is_not_wasteful(error):
    problem, state, time = rpo.Problem("cgle"), np.array([[0, 0.5, 0]], complex), 0.2
    exact = 0.5 * np.exp(16 * time) * (1 + 0.25 / 16 * np.expm1(32 * time)) ** (-(1 + 5j) / 2)
    step = accurate_step(problem, state[None], time, error)
    found = Etdrk4(problem, (3,), time, step).path(state, 1)[1, 0, 1]
    assert error / 20 < abs(found / exact - 1) < 2 * error


def test_no_step_is_chosen_after_the_deadline():
    state = np.array([[1 + 0j]])
    assert accurate_step(rpo.Problem(cubic), state, 0.1, 1e-4, deadline=Deadline.after(-1)) == 0


def test_a_stable_step_at_an_equilibrium_is_within_the_limit_of_rk4():
    # With no linear part the method is RK4, which is stable up to 2.785/|λ|. Here λ = -300.
    step = stable_step(rpo.Problem(cubic), np.array([[10 + 0j]]), 0.1, 1e-6)
    assert 0.2 < 300 * step < 2.785
