"""The resolution that is read from a spectrum, against spectra that fall at a known rate."""

import numpy as np
import pytest

import rpo
from rpo.orbits.decay import needed, trimmed
from rpo.orbits.loop import Loop


def falling(points, spacing=1):
    """A steady state whose mode m has the size 10^(-|m|/2), if `spacing` divides m."""
    numbers = np.arange(points - 1) - (points - 1) // 2
    state = 10.0 ** (-np.abs(numbers) / 2) * (numbers % spacing == 0)
    return Loop.steady(rpo.Problem("cgle").group, state[None], np.zeros(2))


@pytest.mark.parametrize("spacing", [1, 3])
def test_the_needed_resolution_reaches_the_decay_and_little_more(spacing):
    points, time = needed(falling(24, spacing), 1e-8)
    assert 2 * 17 <= points <= 64 and time == 2
    assert needed(falling(64, spacing), 1e-8) == (64, 2)


def test_a_trimmed_loop_loses_nothing_above_the_decay():
    lean = trimmed(falling(128), 2e-8)
    assert lean.resolution == needed(lean, 2e-8) == (40, 2)
