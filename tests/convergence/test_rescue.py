"""A guess whose trajectory strays from the orbit within one period."""

import numpy as np
import pytest

import rpo

# A tenth away from the orbit with T=32.80. Left free, the period of its loop runs away.
STATE = """
0.038 0.495 0.822 1.147 1.592 2.180 2.689 2.582 1.372 -0.610 -2.220 -2.702 -2.283 -1.577 -1.005
-0.705 -0.629 -0.653 -0.654 -0.553 -0.300 0.146 0.806 1.583 2.135 1.943 0.786 -0.777 -1.803
-1.895 -1.345 -0.606
"""


def test_a_state_that_strays_still_leads_to_its_orbit():
    orbit = rpo.solve("ks", guess=np.array(STATE.split(), float), period=33.125, drift=[10.958])
    assert orbit.verified and orbit.period == pytest.approx(32.7975, abs=2e-3)
