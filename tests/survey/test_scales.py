"""What a survey estimates, against what is known of the equations."""

import numpy as np
import pytest
from helpers import ROOT

import rpo
from rpo.core.deadline import Deadline
from rpo.survey.estimates import Cause
from rpo.survey.scales import estimate_scales

x = rpo.coordinates("x")
u, q = rpo.real_fields("u", x), rpo.real_fields("q")


@pytest.mark.parametrize("name, period", [("ks", 16.3148), ("cgle", 0.11282), ("lorenz", 1.5587)])
def test_the_default_periods_hold_a_published_orbit(name, period):
    scales = estimate_scales(rpo.Problem(name))
    assert scales.persistent and scales.periods[0] < period < scales.periods[1]


def test_a_stiff_cycle_is_recognised():
    scales = estimate_scales(rpo.Problem(ROOT / "tests" / "cases" / "oregonator.py"))
    assert scales.stiff and scales.uneven and scales.settles
    assert scales.cycles[0].duration == pytest.approx(302.858, rel=1e-4)


def test_a_forcing_sets_the_periods():
    assert estimate_scales(rpo.Problem("pendulum")).periods == pytest.approx(
        (3 * np.pi, 18 * np.pi)
    )


def test_declared_scales_replace_the_estimates():
    def decay(k=2):
        return rpo.Equation({q: -k * q}, scales=rpo.Scales(step=0.1 / k, periods=(1, k)))

    scales = estimate_scales(rpo.Problem(decay))
    assert (scales.step, scales.periods, scales.persistent) == (0.05, (1, 2), False)
    with pytest.raises(rpo.InputError, match="'step'.*positive"):
        estimate_scales(rpo.Problem(decay, k=-1))


def test_a_blow_up_is_a_failure_with_a_remedy():
    failure = estimate_scales(rpo.Problem(lambda: rpo.Equation({q: 1 + q**2})))
    assert failure.reason is Cause.BLOW_UP and "rpo.Scales" in str(failure)


@pytest.mark.parametrize("name", ["ks", "lorenz"])
def test_a_deadline_ends_the_survey(name):
    assert estimate_scales(rpo.Problem(name), Deadline.after(-1)).reason is Cause.OUT_OF_TIME


@pytest.mark.slow
def test_a_ring_of_a_thousand_variables_has_the_scales_of_a_ring_of_forty():
    """Its chaos is extensive, so the time scales do not depend on its length."""
    small, large = (estimate_scales(rpo.Problem("lorenz96", N=count)) for count in (40, 1000))
    assert large.persistent and large.rate == pytest.approx(small.rate, rel=0.2)
