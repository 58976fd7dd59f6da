"""Free-slip convection against its analytic onset and the benchmark of Blankenbach et al."""

import numpy as np
import pytest

import rpo
from rpo.timestepping.etdrk4 import Etdrk4


def mantle(Ra=1e4):
    """Infinite Prandtl number, in a square box with insulating sides."""
    x, z = rpo.coordinates("x z")
    theta = rpo.real_fields("theta", x, z)
    psi = Ra * rpo.inverse_laplacian(rpo.inverse_laplacian(theta.diff(x)))
    u, w = psi.diff(z), -psi.diff(x)
    return rpo.Equation(
        {theta: rpo.laplacian(theta) + w - u * theta.diff(x) - w * theta.diff(z)},
        domain={x: rpo.Walls(1), z: rpo.Walls(1, dirichlet=[theta])},
        observables={"Nu": 1 + rpo.integral(w * theta)},
    )


@pytest.fixture(scope="module")
def cell():
    x, z = np.meshgrid(*[(np.arange(32) + 0.5) / 32] * 2, indexing="ij")
    guess = 0.3 * np.cos(np.pi * x) * np.sin(np.pi * z) - 0.25 * np.sin(2 * np.pi * z)
    return rpo.solve(mantle, guess=guess, kind="equilibrium")


@pytest.mark.parametrize("Pr", [0.7, 6.8])
def test_conduction_is_marginal_at_rayleighs_onset(Pr):
    onset, spectra = 27 * np.pi**4 / 4, []
    for Ra in (onset * (1 - 1e-6), onset * (1 + 1e-6)):
        problem = rpo.Problem("convection", Ra=Ra, Pr=Pr)
        spectra.append(rpo.solve(problem, guess=np.zeros((2, 8, 8)), kind="equilibrium").spectrum)
    assert [spectrum.unstable_dimension for spectrum in spectra] == [0, 2]


def test_blankenbachs_nusselt_number(cell):
    assert cell.averages["Nu"] == pytest.approx(4.884409, abs=1e-6)
    assert cell.verified and cell.spectrum.unstable_dimension == 0


@pytest.mark.slow
def test_that_cell_is_followed_to_stronger_heating(cell):
    *_, last = rpo.follow(cell, "Ra", 1e5, problem=mantle, max_step=0.5)
    assert last.parameters["Ra"] == 1e5 and last.verified
    assert last.averages["Nu"] == pytest.approx(10.534095, abs=1e-5)  # their case 1b
    *_, hotter = rpo.follow(last, "Ra", 2e5, problem=mantle, max_step=1.0)
    assert hotter.parameters["Ra"] == 2e5 and hotter.verified
    # Their cases 1a to 1c give Nu ~ Ra^0.334 below Ra=1e5, and Ra^0.319 above.
    assert 0.319 < np.log2(hotter.averages["Nu"] / last.averages["Nu"]) < 0.334


@pytest.mark.slow
def test_the_rolls_begin_to_oscillate():
    """Either side of the Hopf bifurcation that continuation puts at Ra=30,440."""
    problem, k = rpo.Problem("convection", Ra=8000), np.pi / np.sqrt(2)
    x, z = np.meshgrid(*problem.space.grid((16, 16)), indexing="ij")
    roll = np.array([-300 * np.sin(k * x), 0.25 * np.cos(k * x)]) * np.sin(np.pi * z)
    roll[1] -= 0.3 * np.sin(2 * np.pi * z)
    rolls, spectra = rpo.solve(problem, guess=roll, kind="equilibrium"), []
    for Ra in (24_000, 40_000):
        guess = rolls.state(0) * [[[(Ra / rolls.parameters["Ra"]) ** (2 / 3)]], [[1]]]
        rolls = rpo.solve(problem.with_parameters(Ra=Ra), guess=guess.real, kind="equilibrium")
        spectra.append(rolls.spectrum)
    assert [spectrum.unstable_dimension for spectrum in spectra] == [0, 2]
    frequency = 2 * np.pi / 0.0125  # that of the orbit in the next test
    assert abs(spectra[1].values[0].imag) == pytest.approx(frequency, rel=0.03)


@pytest.mark.slow
def test_the_oscillating_rolls_are_a_stable_orbit():
    problem, k = rpo.Problem("convection", Ra=40_000), np.pi / np.sqrt(2)
    x, z = np.meshgrid(*problem.space.grid((48, 48)), indexing="ij")
    roll = np.array([-900 * np.sin(k * x), 0.25 * np.cos(k * x) + 0.01 * np.cos(2 * k * x)])
    roll = roll * np.sin(np.pi * z) - [[[0]], [[0.3]]] * np.sin(2 * np.pi * z)
    start = problem.space.from_values(roll)
    path = Etdrk4(problem, start.shape[1:], 0.001, 1e-4).path(start, 1200)
    orbit = rpo.solve(problem, period=0.0125, guess=problem.space.values(path[-1]).real)
    assert orbit.verified and orbit.period == pytest.approx(0.0124964, abs=1e-7)
    assert orbit.spectrum.unstable_dimension == orbit.spectrum.undecided == 0
    nusselt = problem.observe(path[-100:])["Nu"].mean()  # eight periods
    assert orbit.averages["Nu"] == pytest.approx(nusselt, abs=2e-3)
