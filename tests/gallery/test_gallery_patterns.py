"""Every command on PDEs that nothing was tuned on, against Fourier collocation."""

from functools import cache

import numpy as np
import pytest
from collocation import Collocation, variance
from pattern_models import MODELS

import rpo

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("name", MODELS)]


@cache
def problem_of(name):
    return rpo.Problem(MODELS[name].equation())


@cache
def pattern_of(name):
    """The judge, its pattern, and what rpo makes of a guess that is a tenth too weak."""
    judge, p = Collocation(MODELS[name]), MODELS[name].values[1]
    state = judge.pattern(p)
    guess = judge.fields(0.9 * state + 0.1 * judge.uniform(p))
    return (
        judge,
        state,
        rpo.solve(problem_of(name).with_parameters(p=p), guess=guess, kind="equilibrium"),
    )


def variance_of(solution, judge):
    state = solution.state()
    return variance(state if state.ndim == len(judge.shape) else state[None])


def test_solve_and_floquet(name):
    judge, state, pattern = pattern_of(name)
    assert pattern.verified and variance(judge.fields(state)) > 1e-4
    assert variance_of(pattern, judge) == pytest.approx(variance(judge.fields(state)), rel=1e-5)
    spectrum, expected = rpo.floquet(pattern, 6), judge.eigenvalues(state, pattern.parameters["p"])
    assert spectrum.exponents[:3] == pytest.approx(expected.real[:3], abs=1e-5)
    assert (spectrum.unstable_dimension, spectrum.undecided) == ((expected.real > 1e-4).sum(), 0)


def test_continue_the_pattern(name):
    (judge, state, pattern), (_, start, end) = pattern_of(name), MODELS[name].values
    last = list(rpo.follow(pattern, "p", end, problem=problem_of(name), max_step=0.1))[-1]
    assert last.parameters["p"] == end and rpo.verify(last)
    expected = variance(judge.fields(judge.continued(state, start, end)))
    assert variance_of(last, judge) == pytest.approx(expected, rel=1e-5)


def test_continue_to_the_onset(name):
    judge, (quiet, beyond, _) = Collocation(MODELS[name], 9), MODELS[name].values
    start = rpo.solve(
        problem_of(name), guess=judge.fields(judge.uniform(quiet)), kind="equilibrium"
    )
    branch = rpo.follow(start, "p", beyond, problem=problem_of(name), max_step=0.1)
    onset = next(point for point in branch if point.bifurcation)
    assert onset.bifurcation == "branch point" and rpo.verify(onset)
    assert onset.parameters["p"] == pytest.approx(judge.onset(), rel=1e-6)


def test_lyapunov(name):
    judge, quiet = Collocation(MODELS[name], 9), MODELS[name].values[0]
    typical = rpo.lyapunov(problem_of(name), trajectories=2, count=2)
    expected = judge.eigenvalues(judge.uniform(quiet), quiet).real[:2]
    assert np.all(np.abs(typical.exponents[:2] - expected) < typical.errors[:2] + 1e-7)
    assert typical.errors[:2].max() < 1e-3
