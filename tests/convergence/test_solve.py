"""`rpo.solve`, against published cycles and independent integrators."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import rpo
from rpo.survey.scales import estimate_scales

CASES = Path(__file__).parent.parent / "cases"


def test_an_orbit_closes_under_an_independent_integrator(orbit14):
    start = orbit14.state()
    m = np.fft.fftfreq(len(start), 1 / len(start))

    def rate(_, field):
        return (
            16 * field
            + (1 - 7j) * np.fft.ifft(-(m**2) * np.fft.fft(field))
            - (1 + 5j) * abs(field) ** 2 * field
        )

    end = solve_ivp(
        rate, (0, orbit14.period), start, "DOP853", first_step=1e-5, rtol=1e-9, atol=1e-9
    ).y[:, -1]
    phi, shift = orbit14.drift
    np.testing.assert_allclose(
        np.fft.ifft(np.exp(1j * (phi + m * shift)) * np.fft.fft(end)), start, atol=1e-6
    )


@pytest.mark.parametrize(
    "problem, period, drift, multiplier, tolerance",
    [
        ("two-modes", 11.07967801, [5.64504], -55.77844510, 1e-6),
        ("two-modes", 11.07958924, [2.50676], 54.16250810, 1e-6),
        ("lorenz", 1.5586522107162, None, 4.712947, 1e-9),
        ("lorenz", 2.3059072639398, None, 9.165492, 1e-9),
        ("rossler", 5.88108845586, None, -2.4039535, 1e-9),
        ("rossler", 11.7586260717, None, -3.5120070, 1e-9),
    ],
)
def test_reference_cycles(problem, period, drift, multiplier, tolerance):
    orbit = rpo.solve(problem, period=round(period, 3), drift=drift)
    assert orbit.period == pytest.approx(period, abs=tolerance)
    assert orbit.spectrum.multipliers[0] == pytest.approx(multiplier, rel=1e-5)


def test_ks_orbits_from_period_and_drift(ks_orbit, ks_preperiodic):
    assert (ks_orbit.period, *ks_orbit.drift) == pytest.approx((16.3148, 2.8634), abs=2e-3)
    assert (ks_preperiodic.period, *ks_preperiodic.drift) == pytest.approx((10.2529, 0), abs=2e-3)
    start, end = ks_preperiodic.state([0, ks_preperiodic.period])
    np.testing.assert_allclose(-np.roll(end[::-1], 1), start, atol=1e-7)
    assert abs(start.mean()) < 1e-14


def test_aiming_gives_the_mirror_image_that_was_asked_for():
    for shift in (3.85441, 2.42878):
        orbit = rpo.solve("cgle", period=0.02333, drift=[5.36228, shift])
        assert orbit.drift == pytest.approx((5.36228, shift), abs=1e-5)


def test_aiming_at_nothing_says_so():
    estimate_scales(
        problem := rpo.Problem("lorenz")
    )  # on a slow machine this would use up the time
    with pytest.raises(rpo.NotFound, match="no orbit with that period"):
        rpo.solve(problem, period=1.9, minutes=0.01)


def test_solving_from_a_noisy_trajectory_or_one_state(tmp_path, orbit14, lorenz_orbit):
    values = orbit14.state(np.linspace(0, orbit14.period, 41))[:, ::3]
    np.save(
        tmp_path / "path.npy", values + 0.05 * np.random.default_rng(0).normal(size=values.shape)
    )
    assert rpo.solve("cgle", period=0.11, guess=tmp_path / "path.npy").period == pytest.approx(
        orbit14.period, abs=1e-9
    )
    with h5py.File(tmp_path / "state.h5", "w") as file:
        file["start"] = lorenz_orbit.state().round(1)
    assert rpo.solve("lorenz", period=1.56, guess=tmp_path / "state.h5").period == pytest.approx(
        lorenz_orbit.period, abs=1e-9
    )


@pytest.mark.parametrize("solver", ["dense", "krylov"])
def test_the_trust_region_works_on_both_paths(solver):
    assert rpo.solve("rossler", period=5.881, solver=solver).period == pytest.approx(
        5.88108845586, abs=1e-9
    )


# A tenth away from the `ks` orbit with T=32.80. Left free, the period of its loop runs away.
STRAYING = """
0.038 0.495 0.822 1.147 1.592 2.180 2.689 2.582 1.372 -0.610 -2.220 -2.702 -2.283 -1.577 -1.005
-0.705 -0.629 -0.653 -0.654 -0.553 -0.300 0.146 0.806 1.583 2.135 1.943 0.786 -0.777 -1.803
-1.895 -1.345 -0.606
"""


def test_a_state_that_strays_still_leads_to_its_orbit_with_a_warning(caplog):
    orbit = rpo.solve("ks", guess=np.array(STRAYING.split(), float), period=33.125, drift=[10.958])
    assert orbit.verified and orbit.period == pytest.approx(32.7975, abs=2e-3)
    assert "which is not the T=33.125" in caplog.text


def test_times_a_little_beyond_the_period_lead_to_that_orbit(tmp_path, caplog):
    def lorenz(_, z):
        return [10 * (z[1] - z[0]), z[0] * (28 - z[2]) - z[1], z[0] * z[1] - 8 / 3 * z[2]]

    # The cycle AAAAB in the tables of Viswanath, Nonlinearity 16 (2003).
    start, period = rpo.solve("lorenz", period=3.82025).state(), 3.820254163
    times = np.linspace(0, 1.05 * period, 400)
    path = solve_ivp(lorenz, times[[0, -1]], start, "DOP853", times, rtol=1e-11, atol=1e-11).y
    np.savez(tmp_path / "long.npz", t=times, y=path)
    found = rpo.solve("lorenz", period=3.82025, guess=tmp_path / "long.npz")
    assert found.period == pytest.approx(period, abs=1e-8) and "asked for" not in caplog.text


@pytest.mark.parametrize("name", ["lorenz_orbit", "ks_preperiodic", "orbit14"])
def test_a_solution_file_is_a_guess_that_states_its_period(request, name):
    orbit = request.getfixturevalue(name)
    found = rpo.solve(orbit.problem, guess=orbit.file)
    assert found.period == pytest.approx(orbit.period, abs=1e-8)
    assert found.discrete == orbit.discrete


def test_a_steady_solution_is_a_guess_that_states_its_kind():
    state = rpo.solve("lorenz", guess=[8, 8, 27], kind="equilibrium")
    moved = rpo.solve(rpo.Problem("lorenz", rho=25), guess=state)
    assert moved.state() == pytest.approx([8, 8, 24])


def test_a_spiking_solution_is_a_guess_at_other_parameters():
    problem = rpo.Problem(CASES / "van_der_pol.py", mu=29.9)
    cycle = rpo.solve(problem, guess=[2, 0], period=50.38)
    moved = rpo.solve(problem.with_parameters(mu=30), guess=cycle)
    assert moved.period == pytest.approx(50.54368648, abs=1e-7)


def rolls(r=0.1):
    """u = 2 √(r/3) cos x, to first order in r."""
    x = rpo.coordinates("x")
    u = rpo.real_fields("u", x)
    rate = (r - 1) * u - 2 * u.diff(x, 2) - u.diff(x, 4) - u**3
    return rpo.Equation({u: rate}, {x: 2 * np.pi}, {"S": rpo.Translation(x)})


WEAK = 0.01 * np.cos(2 * np.pi * np.arange(16) / 16)


def test_a_weak_pattern_leads_to_the_pattern():
    state = rpo.solve(rolls, guess=WEAK, kind="equilibrium")
    assert state.state().max() == pytest.approx(2 * np.sqrt(0.1 / 3), rel=1e-3)


def test_where_there_is_no_pattern_the_zero_state_comes_with_a_remark(caplog):
    state = rpo.solve(rpo.Problem(rolls, r=-0.1), guess=WEAK, kind="equilibrium")
    assert not state.state().any() and "led to the zero state" in caplog.text
