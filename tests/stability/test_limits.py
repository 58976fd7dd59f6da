"""The limits of time and memory of a spectrum, and what is reported of unresolved values."""

import numpy as np
import pytest
import sympy
from mpi4py import MPI

import rpo
from rpo.core.deadline import Deadline
from rpo.stability.estimate import SpectrumFailure
from rpo.stability.floquet import floquet
from rpo.stability.methods.iterative import qr_sweep
from rpo.stability.options import SpectrumOptions


@pytest.fixture(scope="module")
def cells():
    guess = 2 * np.sin(np.arange(32) * np.pi / 8)
    return rpo.solve(rpo.Problem("ks", L=17), kind="equilibrium", guess=guess)


def too_late(solution, **options):
    problem = rpo.Problem("ks", **solution.parameters)
    arguments = solution.load_loop(), solution.period, solution.closing, MPI.COMM_SELF
    return floquet(problem, *arguments, SpectrumOptions(**options), Deadline.after(-1))


def test_a_deadline_stops_every_method(ks_orbit, cells):
    assert too_late(ks_orbit).reason is SpectrumFailure.OUT_OF_TIME
    assert too_late(cells, count=600, solver="krylov").reason is SpectrumFailure.OUT_OF_TIME
    assert too_late(cells).unstable_dimension == 0  # a small matrix is not worth giving up


def test_a_large_matrix_is_not_begun_after_the_deadline():
    def wavy(gain=0.1):
        x = rpo.coordinates("x")
        u = rpo.real_fields("u", x)
        local = gain * sympy.cos(x)
        return rpo.Equation({u: u.diff(x, 2) + u.diff(x) + local * u - u**3}, {x: 2 * np.pi})

    zero = rpo.solve(wavy, kind="equilibrium", guess=np.zeros(8))
    arguments = zero.load_loop(), 1.0, zero.closing, MPI.COMM_SELF
    options = SpectrumOptions(count=1000, solver="dense")
    result = floquet(rpo.Problem(wavy), *arguments, options, Deadline.after(-1))
    assert result.reason is SpectrumFailure.OUT_OF_TIME


@pytest.mark.parametrize("count", [200, 10**7])
def test_a_count_that_needs_too_much_memory_is_refused(ks_orbit, count):
    with pytest.raises(rpo.InputError, match=r"the limit is 2 GB; lower --count"):
        rpo.floquet(ks_orbit, count)


def test_merged_factors_keep_the_damped_values(ks_orbit, monkeypatch):
    apart = rpo.floquet(ks_orbit, 24)
    monkeypatch.setattr(qr_sweep, "FACTOR_BYTES", 1)
    merged = rpo.floquet(ks_orbit, 24)
    assert apart.exponents[-1] < -100
    assert merged.exponents == pytest.approx(apart.exponents, abs=1e-8)


@pytest.mark.slow
def test_waves_that_the_first_step_cannot_follow_leave_no_doubt(cells):
    """The orbit has exponents below -100, where a long step gives spurious ones."""
    (hopf,) = (point for point in rpo.follow(cells, "L", 17.5) if point.bifurcation)
    orbits = [point for point in rpo.follow(hopf, "L", 17.32, switch=True) if not point.bifurcation]
    spectra = [orbit.spectrum for orbit in orbits]
    assert {(each.unstable_dimension, each.undecided) for each in spectra} == {(0, 0)}
