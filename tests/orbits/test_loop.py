"""Loops and time maps against curves that are known in closed form."""

import numpy as np
import pytest
from helpers import random_loop

import rpo
from rpo.core.arrays import TAU
from rpo.orbits.loop import Loop
from rpo.symmetry.group import Element

TIMES = np.array([0.0, 0.37, 1.9, -2.4])


@pytest.fixture(scope="module", params=["cgle", "ks", "lorenz"])
def loop(request):
    return random_loop(rpo.Problem(request.param), 0)


def test_a_loop_closes_after_its_drift(loop):
    later = loop.group.move(Element(loop.drift), loop.states(TIMES + loop.period))
    np.testing.assert_allclose(later, loop.states(TIMES), atol=1e-12)


def test_a_delay_and_a_symmetry_act_on_the_curve(loop):
    group = loop.group
    element = Element(np.full(len(group), 0.3), next(iter(group.discrete)))
    expected = group.move(element, loop.states(TIMES + 0.2))
    np.testing.assert_allclose(loop.moved(element).delayed(0.2).states(TIMES), expected, atol=1e-12)


def test_a_finer_loop_is_the_same_curve(loop):
    finer = loop.resized([points + 4 for points in loop.resolution])
    states = loop.group.space.resize(finer.states(TIMES), loop.shape)
    np.testing.assert_allclose(states, loop.states(TIMES), atol=1e-13)


def test_the_norms_are_means_over_the_frames(loop):
    powers = loop.map_frames(16, loop.group.space.power).mean(axis=0)
    np.testing.assert_allclose(loop.field_powers(), powers)
    assert loop.norm() ** 2 == pytest.approx(powers.sum())


def test_the_loop_through_its_own_path_is_the_same_curve(loop):
    again = Loop.from_trajectory(loop.group, loop.path(64), loop.period, Element(loop.drift))
    np.testing.assert_allclose(again.states(TIMES), loop.states(TIMES), atol=1e-11)


def test_a_path_that_closes_by_a_reflection_gives_a_loop_of_two_parts():
    group = rpo.Problem("lorenz").group
    [name] = group.discrete
    curve = lambda t: np.column_stack([np.cos(t), np.sin(3 * t), 5 + np.cos(2 * t)])  # noqa: E731
    half = curve(np.linspace(0, np.pi, 9)).astype(complex)
    loop = Loop.from_trajectory(group, half, np.pi, group.identity(name))
    assert loop.parts == 2 and loop.period == TAU
    np.testing.assert_allclose(loop.projected().states(TIMES), curve(TIMES), atol=1e-13)


def test_an_angle_gains_its_whole_turns():
    group = rpo.Problem("pendulum").group
    curve = lambda t: np.column_stack([0.1 * np.sin(t) - 2 * t, np.cos(t), t])  # noqa: E731
    path = curve(np.linspace(0, TAU, 17)).astype(complex)
    loop = Loop.from_trajectory(group, path, TAU, group.identity())
    np.testing.assert_allclose(loop.turns, [-2, 0, 1])
    np.testing.assert_allclose(loop.delayed(0.5).states(TIMES), curve(TIMES + 0.5), atol=1e-12)


def test_a_time_map_resolves_a_spike_with_few_modes():
    group, width = rpo.Problem("rossler").group, 1e-3

    def curve(times):
        spike = 1 / (1 + (1 - np.cos(times - 2)) / width**2)
        return np.column_stack([np.cos(times), np.sin(times), spike]).astype(complex)

    loop = Loop.time_mapped(group, curve, TAU, group.identity())
    assert loop.frequencies < 1 / width  # even times would need over ten times as many
    times = np.append(TIMES, 2 + width * TIMES)
    np.testing.assert_allclose(loop.delayed(1.0).states(times - 1), curve(times), atol=1e-6)
    mean_spike = loop.weights(2048) @ loop.frames(2048)[:, 2].real
    assert mean_spike == pytest.approx(width / np.sqrt(2 + width**2), rel=1e-4)

    twice = loop.time_map.repeated(2)
    np.testing.assert_allclose(2 * twice.time(TIMES / 2), loop.time_map.time(TIMES), atol=1e-12)
