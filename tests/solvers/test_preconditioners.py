"""Each preconditioner is chosen where it should be, saves iterations, and changes no answer."""

import sys

import numpy as np
import pytest
from helpers import launch, linearised
from petsc4py import PETSc

import rpo
from rpo.orbits.loop import Loop
from rpo.solvers.driver import run_snes
from rpo.solvers.options import SolverOptions, Stage
from rpo.solvers.preconditioners import coarse_shooting
from rpo.solvers.preconditioners.select import select_preconditioner
from rpo.solvers.task import SolveTask
from rpo.symmetry.group import Element
from rpo.systems.system import System
from rpo.timestepping.rates import rate_of

KRYLOV = SolverOptions("krylov")
ON_RANKS = """
import sys, rpo
from rpo.parallel.job import job
from rpo.solvers.driver import run_snes
from rpo.solvers.options import Stage
from rpo.systems.system import System

problem, loop = rpo.Problem("ks"), rpo.load(sys.argv[1]).load_loop().resized((64, 64))
loop = loop.with_local(1.001 * loop.local)
with job() as comm:
    for each in (loop, loop.distributed(comm)):
        with System(problem, each) as system:
            outcome = run_snes(system, Stage.REFINE, 1e-9, 0.2)
        assert not outcome.failure
        if comm.rank == 0:
            print(outcome.linear_iterations)
    assert each.layout.mesh.time == comm.size
"""


def refined(problem, loop, tolerance=1e-9):
    """The outcome of a refinement that must succeed, and its period."""
    with System(problem, loop) as system:
        outcome = run_snes(system, Stage.REFINE, tolerance, rate_of(problem, loop), KRYLOV)
        assert outcome.failure is None
        return outcome, system.loop(outcome.vector).period


@pytest.mark.parametrize(
    ("name", "line", "title"),
    [
        ("orbit14", "", "dense LU on the coarse modes"),
        ("orbit14", "-pc_sweep true", "shooting"),
        ("orbit14", "-pc_march true", "time stepping"),
        ("lorenz_orbit", "", "backward differences"),
        ("lorenz_orbit", "-pc_differences false -pc_sweep false", "dense LU on the coarse modes"),
    ],
)
def test_the_table_and_the_options_choose(name, line, title, request, set_options):
    orbit = request.getfixturevalue(name)
    problem, loop = rpo.Problem(orbit.problem), orbit.load_loop()
    set_options(line)
    task = SolveTask(linearised(problem, loop), Stage.REFINE, 1e-9, rate_of(problem, loop), KRYLOV)
    assert title in select_preconditioner(task, PETSc.Options()).title


def test_preconditioners_differ_in_iterations_but_not_in_the_answer(set_options):
    problem, loop = rpo.Problem("cgle"), rpo.published("cgle", 37).load_loop().resized((32, 48))
    counts, periods = [], []
    for line in ("-pc_type none", "-pc_sweep 0", "", "-pc_march true"):
        set_options(line)
        outcome, period = refined(problem, loop)
        counts.append(outcome.linear_iterations)
        periods.append(period)
    none, block, shooting, stepping = counts
    assert none > 2 * block > 4 * shooting and none > 2 * stepping
    assert np.ptp(periods) < 1e-10


@pytest.mark.parametrize("line", ["-pc_sweep false", "-pc_sweep true", "-pc_march true"])
def test_a_loop_of_several_parts_stays_one(line, ks_preperiodic, set_options):
    problem, loop = rpo.Problem("ks"), ks_preperiodic.load_loop()
    assert loop.parts == 2
    set_options(line)
    outcome, period = refined(problem, loop.with_local(1.001 * loop.local))
    assert period == pytest.approx(loop.period, rel=1e-7) and outcome.linear_iterations < 150


@pytest.mark.parametrize("name", ["orbit14", "ks_preperiodic"])
def test_shooting_in_pieces_equals_shooting_at_once(name, request, monkeypatch):
    orbit = request.getfixturevalue(name)
    problem, loop = rpo.Problem(orbit.problem), orbit.load_loop()
    monkeypatch.setattr(coarse_shooting, "MAX_JOINED", np.inf)
    system, sigma = linearised(problem, loop), rate_of(problem, loop)
    forcing = system.residual(1.01 * system.start)
    whole, pieces = np.zeros((2, len(forcing)))
    coarse_shooting.CoarseShootingPC(system, sigma, max_growth=np.inf).apply(forcing, whole)
    coarse_shooting.CoarseShootingPC(system, sigma, max_growth=3.0).apply(forcing, pieces)
    assert 0 < np.linalg.norm(pieces - whole) < 1e-9 * np.linalg.norm(whole)


def test_newton_copes_with_growth_beyond_the_digits_of_a_double():
    """Twelve turns of an orbit magnify a perturbation by more than exp(40)."""
    orbit, problem, turns = rpo.published("cgle", 60), rpo.Problem("cgle"), 12
    assert turns * orbit.period * orbit.spectrum.leading_exponent > 40
    once = orbit.load_loop().resized((48, 64))
    path = once.states(np.linspace(0, turns * once.period, 64 * turns + 1))
    closing = Element(turns * once.drift)
    loop = Loop.from_trajectory(problem.group, path, turns * once.period, closing)
    outcome, period = refined(problem, loop, 1e-8)
    assert outcome.linear_iterations < 100
    assert period == pytest.approx(turns * orbit.period, rel=1e-3)


@pytest.mark.slow
def test_time_stepping_needs_hardly_more_iterations_on_several_ranks(ks_preperiodic):
    """Its coarse pass carries the slow perturbations across the ranks' slices of time."""
    words = [sys.executable, "-c", ON_RANKS, ks_preperiodic.file]
    done = launch(words, ranks=4, RPO_LARGE="1", PETSC_OPTIONS="-pc_march true")
    alone, shared = map(int, done.stdout.split())
    assert shared <= 1.5 * alone
