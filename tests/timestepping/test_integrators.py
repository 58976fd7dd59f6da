"""ETDRK4 and LSODA against closed forms and against SciPy."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import rpo
from rpo.timestepping.asymptotics import is_at_rest, is_bounded
from rpo.timestepping.etdrk4 import Etdrk4
from rpo.timestepping.integrator import StepControl, select_integrator

CONTROLS = [StepControl(step=1e-3), StepControl(tolerance=1e-11)]


def riccati(a=1.0):
    x = rpo.real_fields("x")
    return rpo.Equation({x: a * x**2 - x})


def test_etdrk4_has_fourth_order_against_the_exact_uniform_state():
    problem, state, time = rpo.Problem("cgle"), np.array([[0, 0.5, 0]], complex), 0.2
    growth = 1 + 0.25 / 16 * np.expm1(32 * time)
    exact = 0.5 * np.exp(16 * time) * growth ** (-(1 + 5j) / 2)
    errors = [
        abs(Etdrk4(problem, (3,), time, step).path(state, 1)[1, 0, 1] - exact)
        for step in (1e-3, 5e-4)
    ]
    assert errors[1] < 1e-5
    assert errors[0] / errors[1] == pytest.approx(16, rel=0.15)


@pytest.mark.parametrize("control", CONTROLS)
def test_each_integrator_follows_the_lorenz_equations(control):
    def rates(_, v):
        return 10 * (v[1] - v[0]), v[0] * (28 - v[2]) - v[1], v[0] * v[1] - 8 / 3 * v[2]

    start, times = np.array([1.0, 2, 20]), np.linspace(0, 1, 5)
    exact = solve_ivp(rates, (0, 1), start, "DOP853", times, rtol=1e-13, atol=1e-13).y.T
    path = select_integrator(rpo.Problem("lorenz"), (), 0.25, control).path(start + 0j, 4)
    np.testing.assert_allclose(path, exact, atol=1e-6)


@pytest.mark.parametrize("control", CONTROLS)
def test_a_path_blows_up_or_comes_to_rest(control):
    problem = rpo.Problem(riccati)
    integrator, above, below = select_integrator(problem, (), 1.0, control), [2 + 0j], [0.5 + 0j]
    assert not is_bounded(integrator.path(np.array(above), 2), np.array(above))
    path = integrator.path(np.array(below), 40)
    assert path[3, 0] == pytest.approx(1 / (1 + np.exp(3)), 1e-8)
    assert is_at_rest(problem, path, 1.0, 1.0) and not is_at_rest(problem, path[:4], 1.0, 1.0)


def test_a_real_field_stays_real_although_its_linear_part_is_unstable():
    problem = rpo.Problem("ks")
    state = problem.space.random(np.random.default_rng(0), (31,))
    end = Etdrk4(problem, (31,), 1000.0, 0.25).path(state, 1)[1]
    np.testing.assert_allclose(end, problem.space.project(end), atol=1e-14, equal_nan=False)


def test_threads_share_no_buffers(ks_orbit):
    problem, loop = rpo.Problem("ks"), ks_orbit.load_loop()

    def end(time):
        return Etdrk4(problem, loop.shape, 5.0, 0.005).path(loop.states(time), 1)[1]

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(end, range(8)))
        spectra = list(pool.map(lambda _: rpo.floquet(ks_orbit, 4).exponents, range(2)))
    np.testing.assert_array_equal(together, [end(time) for time in range(8)])
    np.testing.assert_allclose(spectra, [ks_orbit.spectrum.exponents[:4]] * 2, atol=1e-4)
