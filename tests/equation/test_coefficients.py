"""The resolution that an equation's functions of position need, against their known spectra."""

import numpy as np
import pytest
from sympy import Piecewise, cos, exp, pi

import rpo
from rpo.equation.coefficients import DECAY

x, y = rpo.coordinates("x y")
u, w = rpo.real_fields("u", x), rpo.real_fields("w", x, y)


def patch(gain=6.0, width=0.3):
    rate = u.diff(x, 2) + (gain * exp(-(((x - 37) / width) ** 2)) - 1) * u - u**3
    return rpo.Equation({u: rate}, {x: 100})


@pytest.mark.parametrize("width", [3, 0.3, 0.03])
def test_a_gaussian_needs_modes_in_inverse_proportion_to_its_width(width):
    wavenumber = 2 * np.sqrt(-np.log(DECAY)) / width  # its transform is exp(-(k width/2)²)
    exact = 2 * int(wavenumber * 100 / (2 * np.pi)) + 1
    problem = rpo.Problem(patch, width=width)
    (count,) = problem.resolving((1,))
    assert exact <= count <= 1.34 * exact
    assert problem.resolving((exact,)) == (exact,)


def test_a_narrow_smooth_coefficient_passes_the_check():
    assert all(finding.passed for finding in rpo.check(patch))


def test_a_jump_does_not():
    def with_profile(profile):
        return lambda: rpo.Equation({u: u.diff(x, 2) + profile * u - u**3}, {x: 100})

    assert [each.subject for each in rpo.check(with_profile(x)) if not each.passed] == [
        "dealiasing"
    ]
    with pytest.raises(rpo.InputError, match="function of x .* needs more than"):
        rpo.check(with_profile(Piecewise((60, abs(x - 37) < 0.03), (0, True))))


@pytest.mark.parametrize(
    "term, shape",
    [
        (w**3, (1, 1)),
        (cos(7 * y) * w, (1, 15)),
        (cos(4 * x - w), (9, 1)),
        (rpo.inverse_laplacian(cos(5 * x) * cos(4 * y) * w), (11, 9)),
    ],
)
def test_each_axis_counts_alone_wherever_the_coefficient_stands(term, shape):
    problem = rpo.Problem(lambda: rpo.Equation({w: term}, {x: 2 * pi, y: 2 * pi}))
    assert problem.resolving((1, 1)) == shape
