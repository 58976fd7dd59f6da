"""What the solvers do differently on long or very unstable loops."""

import numpy as np
import pytest
from mpi4py import MPI
from rpo.solvers.snes import Method, SolverFailure, Stage, run_snes
from rpo.systems.choice import system_for

import rpo
from rpo.convergence.pipeline import Pipeline
from rpo.orbits.loop import Loop
from rpo.parallel.job import job
from rpo.solvers.preconditioners import coarse_shooting
from rpo.symmetry.group import Element
from rpo.timestepping.rates import rate_of


@pytest.mark.parametrize("name", ["orbit14", "ks_preperiodic"])
def test_a_sweep_in_pieces_equals_one_sweep(name, request, monkeypatch):
    orbit = request.getfixturevalue(name)
    problem, results = rpo.Problem(orbit.problem), []
    loop = orbit.load_loop().on(problem.group)
    monkeypatch.setattr(coarse_shooting, "MAX_JOINED", np.inf)
    with system_for(problem, loop, MPI.COMM_SELF) as system:
        system.linearise(system.start)
        forcing = system.residual(1.01 * system.start)
        for growth in (np.inf, 3.0):
            monkeypatch.setattr(coarse_shooting, "MAX_GROWTH", growth)
            coarse_shooting.CoarseShootingPC(system, rate_of(problem, loop)).apply(
                forcing, out := 0 * forcing
            )
            results.append(out)
    whole, pieces = results
    assert 0 < np.linalg.norm(pieces - whole) < 1e-9 * np.linalg.norm(whole)


def test_newton_copes_with_growth_beyond_the_digits_of_a_double():
    """Twelve turns of an orbit magnify a perturbation by more than exp(40)."""
    orbit, problem, turns = rpo.published("cgle", 60), rpo.Problem("cgle"), 12
    assert turns * orbit.period * orbit.spectrum.leading_exponent > 40
    once = orbit.load_loop().on(problem.group).resized((48, 64))
    path = once.states(np.linspace(0, turns * once.period, 64 * turns + 1))
    loop = Loop.from_trajectory(
        problem.group, path, turns * once.period, Element(turns * once.drift)
    )
    with job() as comm, system_for(problem, loop, comm) as system:
        outcome = run_snes(system, Stage.REFINE, Method(), 1e-8, rate_of(problem, loop))
        assert outcome.failure is None and outcome.linear_iterations < 100
        assert system.loop(outcome.vector).period == pytest.approx(turns * orbit.period, rel=1e-3)


def test_a_rough_solve_gives_up_beyond_the_longest_period(ks_orbit):
    problem = rpo.Problem("ks")
    loop = ks_orbit.load_loop().on(problem.group).resized((24, 16))
    hurried = Loop(loop.group, loop.coefficients, 0.8 * loop.period, loop.drift)
    with job() as comm:
        pipeline = Pipeline(problem, Method(), comm)
        found = pipeline.rough(hurried, longest=1.1 * loop.period)
        assert found.period == pytest.approx(loop.period, rel=1e-2)
        assert (
            pipeline.descend(hurried, longest=0.9 * loop.period)[2] is SolverFailure.PERIOD_RAN_AWAY
        )
