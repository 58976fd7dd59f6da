"""Guesses that are glued from known orbits."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

import rpo
from rpo.convergence.context import Context
from rpo.convergence.steps import solve_coarsely
from rpo.core.errors import Failure
from rpo.searching.guesses.gluing import GLUED, SEED_RANGES, GluedOrbits, GluingOptions
from rpo.searching.guesses.segments.pseudo_orbits import PseudoOrbits
from rpo.searching.guesses.select import guess_context, select_source
from rpo.searching.guesses.source import BatchRequest
from rpo.searching.known import KnownSolutions
from rpo.searching.outcome import GuessOutcome
from rpo.searching.plan import SearchPlan
from rpo.solvers.outcome import SolverFailure
from rpo.symmetry.group import Element

ALWAYS = GluingOptions(least_orbits=2, prior_failures=(10**6, 1))


class Given(KnownSolutions):
    def __init__(self, orbits):
        super().__init__()
        self.orbits = orbits

    def commonest_orbits(self, count, but):
        return [orbit for orbit in self.orbits if orbit.file.name not in but]


def gluing(guessing, orbits, options):
    return GluedOrbits(replace(guessing, known=Given(orbits)), options)


def test_a_pseudo_orbit_obeys_the_equation_but_for_the_jumps_that_it_reports(
    trajectories, embedding, ks_orbit, ks_preperiodic
):
    orbits, space = PseudoOrbits(trajectories, 0.5, 60.0), trajectories.problem.space
    for orbit in (ks_orbit, ks_preperiodic):
        orbits.add(orbit.load_loop())
    path, jumps = orbits.path(400, embedding, np.random.default_rng(0))
    later = np.array([trajectories.path(state, 0.5, 1)[1] for state in path[:-1]])
    assert len(path) == 401 and 4 < np.count_nonzero(jumps) < 40
    misses = space.norm(path[1:] - later) / space.norm(later)
    np.testing.assert_allclose(misses, jumps[1:], atol=0.02)
    assert jumps[jumps > 0].min() > 0.05


def test_an_image_of_a_known_orbit_is_not_a_second_orbit(guessing, ks_orbit, ks_preperiodic):
    image = ks_orbit.load_loop().delayed(3.0).moved(Element(np.array([5.0]), "reflection"))
    copy = replace(ks_orbit, file=ks_orbit.file.with_name("copy.h5"), load_loop=lambda: image)
    for second, origin in ((copy, "returns"), (ks_preperiodic, GLUED)):
        batch = gluing(guessing, [ks_orbit, second], ALWAYS).batch(BatchRequest(0))
        assert next(iter(batch.guesses)).origin == origin


@pytest.mark.parametrize("winner", [GLUED, "returns"])
def test_the_kind_that_pays_gets_the_guesses(guessing, ks_orbit, ks_preperiodic, winner):
    options = GluingOptions(least_orbits=2, prior_failures=(3, 3))
    source, wins = gluing(guessing, [ks_orbit, ks_preperiodic], options), []
    for number in range(2):
        for guess in source.batch(BatchRequest(number)).guesses:
            wins.append(guess.origin == winner)
            result = ks_orbit if wins[-1] else Failure(SolverFailure.STALLED)
            source.learn(GuessOutcome(guess, result, is_new=wins[-1]))
    assert np.mean(wins[24:]) > 0.9


def test_a_search_for_long_orbits_begins_with_short_ones_on_a_finer_grid(guessing):
    problem, scales = guessing.problem, guessing.scales
    usual = scales.periods[1]
    assert guess_context(problem, SearchPlan((usual, 9 * usual)), scales).scales is scales
    context = guess_context(problem, SearchPlan((2.5 * usual, 2.6 * usual)), scales)
    assert context.scales.resolution > scales.resolution
    assert context.scales.time_resolution > scales.time_resolution
    source = select_source(context)
    batches = [source.batch(BatchRequest(number)) for number in range(len(SEED_RANGES) + 1)]
    first, *_, last, long = (next(iter(batch.guesses)).curve.period / usual for batch in batches)
    assert first < 1.05 and 0.95 < last < 2.05 and long > 2.4


@pytest.mark.slow
def test_glued_guesses_converge(guessing, tmp_path):
    orbits = rpo.search(guessing.problem, tmp_path, period=(10, 50), count=6)
    guesses = list(islice(gluing(guessing, orbits, ALWAYS).batch(BatchRequest(0)).guesses, 20))
    assert {guess.origin for guess in guesses} == {GLUED}
    results = (solve_coarsely(Context(guessing.problem), guess.curve) for guess in guesses)
    assert any(not isinstance(each, Failure) and not each.loop.is_steady for each in results)
