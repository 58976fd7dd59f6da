"""Aligning patterns of short waves, whose overlap has many maxima of nearly equal height."""

import numpy as np
import pytest
from helpers import random_loop

import rpo
from rpo.orbits.identity import coincide
from rpo.symmetry.alignment import align
from rpo.symmetry.group import Element


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("name", "waves"), [("ks", (23,)), ("cgle", (17,)), ("cgle-2d", (5, 6))])
def test_a_weakly_modulated_pattern_is_aligned_with_its_image(name, waves, seed):
    group, rng = rpo.Problem(name).group, np.random.default_rng(seed)
    space, shape = group.space, tuple(2 * count + 9 for count in waves)
    angles = np.meshgrid(*(2 * np.pi * np.arange(n + 1) / (n + 1) for n in shape), indexing="ij")
    pattern = sum(np.cos(count * angle) for count, angle in zip(waves, angles))
    state = space.from_values(pattern[None]) + 0.02 * space.random(rng, shape)
    image = group.flow(rng.random(len(group)) * group.periods, 1.0, state)
    element, distance = align(group, image, state, enough=1e-9)
    assert distance < 1e-9
    np.testing.assert_allclose(group.act(element, state), image, atol=1e-9)


def test_an_orbit_of_short_waves_coincides_with_its_image():
    problem = rpo.Problem("cgle-2d")
    loop = random_loop(problem, 0, nx=40, nt=8).resized((48, 48, 12))
    image = loop.moved(Element(np.array([1.0, 2.3, 0.7]), "reflect-x*reflect-y")).delayed(0.3)
    assert coincide(loop, image)
