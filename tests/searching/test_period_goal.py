"""Searches for an orbit with a given period."""

import pytest
from helpers import command

import rpo
from rpo.convergence.context import Context
from rpo.orbits.target import Target
from rpo.searching.goals.goal import Convergence
from rpo.searching.goals.period import PeriodGoal
from rpo.searching.outcome import Dropped
from rpo.searching.stopping import SearchEnding


def test_a_table_of_periods_is_solved_row_by_row_and_only_once(tmp_path):
    (table := tmp_path / "rows.csv").write_text("id,period\n1,1.558652\n2,2.305907\n")
    words = ["solve", "lorenz", "--targets", table, "-o", tmp_path / "found"]
    assert "row 2: lorenz orbit" in command(words)
    periods = [orbit.period for orbit in rpo.Catalogue(tmp_path / "found")]
    assert periods == pytest.approx([1.558652, 2.305907], abs=1e-6)
    assert "row" not in command(words)


def test_a_miss_notes_the_nearest_orbit(lorenz_orbit):
    goal = PeriodGoal(Target(1.5701, None), Context(rpo.Problem("lorenz")))
    assert goal.objection(lorenz_orbit.load_loop(), Convergence.COARSE) is None
    assert goal.objection(lorenz_orbit.load_loop(), Convergence.FINAL).reason is Dropped.OFF_TARGET
    assert "the nearest had T=1.55865" in goal.status()


def test_trajectories_that_come_to_rest_end_the_search_early():
    with pytest.raises(rpo.NotFound, match="settle to an equilibrium") as failure:
        rpo.solve(rpo.Problem("lorenz", rho=0.5), period=1.5)
    assert failure.value.reason is SearchEnding.NO_GUESSES
