"""A run of Benettin's method measures the error of its step, and refines it."""

import numpy as np
import pytest

import rpo
from rpo.statistics.benettin import Accuracy
from rpo.statistics.runs import Runner, RunPlan
from rpo.survey.scales import estimate_scales
from rpo.timestepping.integrator import StepControl

# The exponents of the Lorenz equations sum to the divergence, which is constant.
DIVERGENCE = -(10 + 1 + 8 / 3)
START = np.array([1, 2, 20], complex)
LONG_STEP = RunPlan(Accuracy((), StepControl(0.05)), interval=0.5, tangents=3)


@pytest.fixture(scope="module")
def runner():
    problem = rpo.Problem("lorenz")
    return Runner(problem, estimate_scales(problem))


def test_the_measured_error_of_a_long_step_is_the_true_one(runner):
    run = runner.attempt(START, np.random.default_rng(0), 400, LONG_STEP)
    miss = abs(run.exponents.sum() - DIVERGENCE)
    assert 1e-3 < miss < 2 * run.bias[0].sum() < 20 * miss


def test_a_long_step_is_refined(runner):
    run = runner.run(START, np.random.default_rng(0), 100, LONG_STEP, slack=1)
    assert run.exponents.sum() == pytest.approx(DIVERGENCE, abs=1e-3)
