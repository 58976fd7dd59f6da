import h5py
import numpy as np
import pytest
from helpers import ROOT
from scipy.integrate import solve_ivp

import rpo
from rpo.survey.scales import estimate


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
    estimate(problem := rpo.Problem("lorenz"))  # on a slow machine this would use up the time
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


def test_dense_and_krylov_paths_and_both_phase_conditions_agree(orbit14):
    options = [{"solver": "dense"}, {"solver": "krylov"}, {"phase": "arguments"}]
    results = [rpo.refine(orbit14, resolution=(32, 36), **option) for option in options]
    assert np.ptp([result.period for result in results]) < 1e-11
    assert results[0].drift[0] == pytest.approx(2.60727, abs=1e-5)  # the paper's truncation
    assert (
        results[0].resolution == (32, 36) and not results[0].verified and not rpo.verify(results[0])
    )


@pytest.mark.parametrize("solver", ["dense", "krylov"])
def test_the_trust_region_works_on_both_paths(solver):
    assert rpo.solve("rossler", period=5.881, solver=solver).period == pytest.approx(
        5.88108845586, abs=1e-9
    )


@pytest.mark.slow
def test_a_long_orbit_must_close_over_its_whole_period(tmp_path):
    """At 64×256 each half closes to 1e-6, but errors grow by 1e5 over the whole."""
    [orbit] = rpo.import_table("ks", ROOT / "tests" / "data" / "ks_long.csv", tmp_path)
    coarse = rpo.refine(orbit, resolution=(64, 256))
    assert orbit.verified and orbit.period == pytest.approx(99.982284, abs=1e-6)
    assert not coarse.verified and coarse.closure > 1e-5
