"""The trust region on the Krylov space: free when full steps work, and a rescue when they fail."""

import numpy as np
import pytest
import sympy
from helpers import linearised, product, random_loop
from scipy.linalg import lstsq

import rpo
from rpo.orbits.loop import Loop
from rpo.solvers.driver import run_snes
from rpo.solvers.levenberg.scalings import Scalings
from rpo.solvers.levenberg.subspace_model import Directions, SubspaceModel
from rpo.solvers.options import SolverOptions, Stage
from rpo.solvers.outcome import SolverFailure
from rpo.systems.system import System
from rpo.timestepping.rates import rate_of

x = rpo.real_fields("x")


def refine(problem, loop, solver="auto", tolerance=1e-9):
    with System(problem, loop) as system:
        sigma = rate_of(problem, loop)
        outcome = run_snes(system, Stage.REFINE, tolerance, sigma, SolverOptions(solver))
        return outcome, system.loop(outcome.vector)


def steady(rate, start):
    problem = rpo.Problem(lambda: rpo.Equation({x: rate}))
    return problem, Loop.steady(problem.group, np.array([start]), np.zeros(0))


@pytest.mark.parametrize("solver", ["dense", "krylov"])
def test_good_full_steps_cost_what_they_do_without_it(solver, cgle_catalogue, set_options):
    problem, loop = rpo.Problem("cgle"), cgle_catalogue[0].load_loop().resized((20, 16))
    hookstep = refine(problem, loop, solver)[0]
    set_options("-snes_type newtonls")
    plain = refine(problem, loop, solver)[0]
    assert hookstep.failure is plain.failure is None and plain.steps > 0
    assert (hookstep.steps, hookstep.linear_iterations) == (plain.steps, plain.linear_iterations)
    assert hookstep.vector == pytest.approx(plain.vector, abs=1e-10)


@pytest.mark.parametrize("solver", ["dense", "krylov"])
def test_it_converges_where_newtons_method_diverges(solver, set_options):
    """From beyond 1/√3, each full step on this rate lands further out, on the other side."""
    problem, loop = steady((x - 1) / (1 + (x - 1) ** 2) ** 0.5, 3.0)
    outcome, solved = refine(problem, loop, solver)
    assert outcome.failure is None and solved.mean_state() == pytest.approx([1], abs=1e-8)
    set_options("-snes_type newtonls")
    assert refine(problem, loop, solver)[0].failure


def test_it_stops_at_a_local_minimum_of_the_residual():
    outcome, stalled = refine(*steady(1 + (x - 2) ** 2, 2.7))
    assert outcome.failure.reason is SolverFailure.STALLED and outcome.steps < 30
    assert stalled.mean_state() == pytest.approx([2], abs=0.1)


@pytest.mark.parametrize("radius", [1e-3, 0.1, 1e6])
def test_the_model_minimises_within_the_radius(radius):
    """Its step is compared with the damped least-squares solution on the same span, by LAPACK."""
    problem, rng = rpo.Problem("cgle"), np.random.default_rng(0)
    system = linearised(problem, random_loop(problem, 0))
    scalings, residual = Scalings(system, 20.0, 1.0), system.residual(system.start)
    steps, directions = rng.normal(size=(6, len(residual))), Directions(system, scalings)
    for step in [*steps, steps[0] + steps[1]]:
        directions.add(step, product(system, step))
    model = SubspaceModel(system, scalings, directions)
    gradient = model.gradient(residual)
    damping = model.damping_within(gradient, radius)
    coordinates = model.minimiser(gradient, damping)
    found = model.step(coordinates)

    rows = [
        [*scalings.weights(product(system, z)), *damping**0.5 * scalings.scale(z)] for z in steps
    ]
    right = np.append(-scalings.weights(residual), 0 * residual)
    expected = lstsq(np.transpose(rows), right)[0] @ steps
    assert np.linalg.norm(found - expected) < 1e-4 * np.linalg.norm(expected)
    length = np.linalg.norm(scalings.scale(found))
    assert length == pytest.approx(radius, rel=0.02) if damping else length < radius
    gain = scalings.cost(residual) - scalings.cost(residual + product(system, found))
    assert model.gain(gradient, coordinates) == pytest.approx(gain, rel=1e-4)


def test_a_step_out_of_the_equations_domain_is_shortened():
    outcome, solved = refine(*steady(sympy.log(x), 9.0))
    assert outcome.failure is None and solved.mean_state() == pytest.approx([1], abs=1e-8)


@pytest.mark.parametrize("stage", list(Stage))
def test_a_start_outside_that_domain_is_a_failure(stage):
    with System(*steady(sympy.log(x), -1.0)) as system:
        assert run_snes(system, stage, 1e-9, 1.0).failure.reason is SolverFailure.NOT_FINITE


@pytest.mark.parametrize("solver", ["dense", "krylov"])
def test_a_singular_jacobian_is_a_failure(solver):
    assert refine(*steady(1 + (x - 2) ** 2, 2.0), solver)[0].failure
