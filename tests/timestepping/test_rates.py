"""The rate σ and the velocity of a frame, against closed forms."""

import numpy as np
import pytest

import rpo
from rpo.timestepping.rates import frame_velocity, nonlinear_rate


def swift_hohenberg(p=1.0, speed=1.0):
    x = rpo.coordinates("x")
    u = rpo.real_fields("u", x)
    rate = -(1 + p) * u - 2 * u.diff(x, 2) - u.diff(x, 4) + 2 * u**3 - u**5
    return rpo.Equation({u: speed * rate}, {x: rpo.Walls(12, dirichlet=[u])})


def rate_at_zero(**parameters):
    return nonlinear_rate(rpo.Problem(swift_hohenberg, **parameters), np.zeros((1, 1, 31), complex))


@pytest.mark.parametrize("speed", [1e-6, 1e6])
def test_the_floor_of_the_rate_scales_with_the_unit_of_time(speed):
    assert rate_at_zero(speed=speed) == pytest.approx(speed * rate_at_zero())


@pytest.mark.parametrize("distance", [0, 2e-16, -1e-12, 1e-9])
def test_the_rate_does_not_vanish_at_a_bifurcation_of_the_zero_state(distance):
    critical = -((1 - (np.pi / 3) ** 2) ** 2)
    next_damping = critical + (1 - (np.pi / 4) ** 2) ** 2
    assert rate_at_zero(p=critical + distance) == pytest.approx(0.01 * next_damping)


def test_a_plane_wave_moves_along_the_group_only():
    problem = rpo.Problem("cgle")
    state = np.array([[0, 0, np.sqrt(problem.parameters["R"] - 1)]], complex)
    velocity, across = frame_velocity(problem, state)
    assert across < 1e-12 * np.linalg.norm(velocity)
