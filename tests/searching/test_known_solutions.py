"""What a search remembers of the curves that it has met."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

import rpo
from rpo.convergence.context import Context
from rpo.core.deadline import NEVER, Deadline
from rpo.core.errors import Failure
from rpo.orbits.loop import Loop
from rpo.orbits.target import Target
from rpo.searching.evaluation import Evaluation
from rpo.searching.goals.period import PeriodGoal
from rpo.searching.known import KnownSolutions, coarse_key
from rpo.searching.options import SearchOptions
from rpo.searching.outcome import Dropped, Guess
from rpo.survey.scales import estimate_scales
from rpo.symmetry.group import Element

x, y = rpo.real_fields("x y")
TRIED = Failure(Dropped.TRIED)


def test_an_orbit_is_recalled_in_any_position(ks_orbit, ks_preperiodic):
    known, loop = KnownSolutions(), ks_orbit.load_loop()
    known.remember(coarse_key(loop, 1e-4), TRIED)
    image = loop.delayed(3.0).moved(Element(np.array([5.0]), "reflection")).resized((40, 32))
    assert known.recall(coarse_key(image, 1e-4)) is TRIED
    assert known.recall(coarse_key(ks_preperiodic.load_loop(), 1e-4)) is None


def test_images_under_a_symmetry_that_is_not_declared_are_distinct():
    def cubic():
        return rpo.Equation({x: x - x**3})

    group, known = rpo.Problem(cubic).group, KnownSolutions()
    plus, minus = (Loop.steady(group, np.array([sign]), np.zeros(0)) for sign in (1.0, -1.0))
    known.remember(coarse_key(plus, 1e-4), TRIED)
    assert known.recall(coarse_key(plus, 1e-4)) and not known.recall(coarse_key(minus, 1e-4))


def test_a_cycle_for_which_time_ran_out_is_finished_later():
    def van_der_pol():
        return rpo.Equation({x: y, y: (1 - x**2) * y - x})

    problem = rpo.Problem(van_der_pol)
    late = Context(problem, deadline=Deadline.after(-60))
    goal = PeriodGoal(Target(6.6633, None), late)
    evaluation = Evaluation(late, goal, KnownSolutions(), SearchOptions(), {})
    guess = Guess(estimate_scales(problem).cycles[0])
    assert isinstance(evaluation.outcome(guess).result, Failure)
    evaluation = replace(evaluation, context=replace(late, deadline=NEVER))
    first, second = evaluation.outcome(guess), evaluation.outcome(guess)
    assert first.result.period == pytest.approx(6.6632869, abs=1e-7)
    assert (first.label, second.label) == ("new orbit", "known orbit")


def test_a_search_names_a_damaged_orbit_and_goes_on(tmp_path, orbit14, caplog):
    file = rpo.Catalogue(tmp_path).add(orbit14)[0].file
    with h5py.File(file) as opened:
        chunk = opened["coefficients"].id.get_chunk_info(0)
    with file.open("r+b") as opened:
        opened.seek(chunk.byte_offset + chunk.size // 2)
        opened.write(b"broken")
    assert len(rpo.search("cgle", tmp_path, period=(0.02, 0.07), count=2)) == 2
    assert caplog.text.count(f"skipped: {file}") == 1
