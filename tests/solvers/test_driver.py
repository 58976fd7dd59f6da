"""What ends a solve, and that its PETSc objects end with it."""

import itertools
import sys
from dataclasses import replace

import pytest
from helpers import launch

import rpo
from rpo.core.deadline import Deadline
from rpo.core.errors import Failure
from rpo.parallel.progress import SolveProgress
from rpo.solvers.driver import run_snes
from rpo.solvers.options import SolverOptions, Stage
from rpo.solvers.outcome import SolverFailure
from rpo.systems.system import System
from rpo.timestepping.rates import rate_of

KEEPS_EXCEPTIONS = """
import numpy as np, rpo
from rpo.orbits.loop import Loop
from rpo.solvers.driver import run_snes
from rpo.solvers.options import Stage
from rpo.systems.system import System

def full_disk(loop):
    raise OSError("no space left")

problem, kept = rpo.Problem("lorenz"), []
loop = Loop.steady(problem.group, np.array([7.0, 9.0, 25.0]), np.zeros(0))
for stage in Stage:
    try:
        run_snes(System(problem, loop), stage, 1e-10, 10.0, watch=full_disk)
    except OSError as error:
        kept.append(error)
print(len(kept), "kept")
"""


@pytest.fixture
def system(orbit14):
    with System(rpo.Problem("cgle"), orbit14.load_loop().resized((24, 24))) as system:
        yield system


@pytest.mark.parametrize("stage", list(Stage))
def test_either_stage_stops_at_its_deadline(system, stage):
    outcome = run_snes(system, stage, 1e-11, 20, deadline=Deadline.after(-1))
    assert outcome.failure.reason is SolverFailure.OUT_OF_TIME and outcome.steps <= 1


@pytest.mark.parametrize("stage", list(Stage))
def test_a_watch_may_end_either_stage(system, stage):
    verdict = Failure(SolverFailure.OTHER, "enough")
    outcome = run_snes(system, stage, 1e-11, 20, watch=lambda loop: verdict)
    assert outcome.failure == verdict and outcome.steps == 1


def test_a_rough_solve_gives_up_beyond_the_longest_period(ks_orbit):
    problem, loop = rpo.Problem("ks"), ks_orbit.load_loop().resized((24, 16))
    with System(problem, replace(loop, period=0.8 * loop.period)) as system:
        roomy, tight = (
            run_snes(system, Stage.ROUGH, 1e-5, rate_of(problem, loop), options)
            for options in (SolverOptions(longest_period=f * loop.period) for f in (1.1, 0.9))
        )
        assert system.loop(roomy.vector).period == pytest.approx(loop.period, rel=1e-2)
    assert roomy.failure is None and tight.failure.reason is SolverFailure.PERIOD_RAN_AWAY


def test_an_exception_keeps_no_snes_alive():
    """A SNES that is still alive when the interpreter shuts down crashes the process."""
    options = {"PETSC_OPTIONS": "-objects_dump"}
    done = launch([sys.executable, "-c", KEEPS_EXCEPTIONS], **options)
    assert "2 kept" in done.stdout and "SNES" not in done.stdout + done.stderr


@pytest.mark.parametrize("stage", list(Stage))
def test_each_step_is_offered_as_progress(system, stage, monkeypatch):
    reports = []
    monkeypatch.setattr(SolveProgress, "report", lambda self, *step: reports.append((self, *step)))
    outcome = run_snes(system, stage, 1e-6, 20)
    assert [step for _, step, _ in reports] == list(range(outcome.steps + 1))
    assert reports[0][0].subject == f"{stage} stage at 24x24"


@pytest.mark.parametrize("line", ["", "-snes_type newtonls"])
def test_a_linear_solve_stops_at_the_deadline(system, line, set_options, monkeypatch):
    """With no preconditioner it would take hundreds of iterations."""
    set_options(f"-pc_type none {line}")
    looks = itertools.count()
    monkeypatch.setattr(Deadline, "passed", lambda self: next(looks) > 5)
    outcome = run_snes(system, Stage.REFINE, 1e-11, 20, deadline=Deadline.after(1e6))
    assert outcome.failure.reason is SolverFailure.OUT_OF_TIME and outcome.linear_iterations < 10
