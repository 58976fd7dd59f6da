"""A catalogue holds each branch once, however often and from whichever end it is followed."""

import numpy as np
import pytest
from branch_tools import Followed, equilibrium, special

import rpo


def bubble(p=-0.3):
    """The branch x² = p (1 - p) leaves x = 0 at p = 0 and returns at p = 1. It has a Hopf point."""
    x, u, v = rpo.real_fields("x u v")
    growth = (p - 0.4) * x**2 - 0.01 * (1 - 4 * x**2)
    return rpo.Equation({x: (p * (1 - p) - x**2) * x, u: growth * u - v, v: growth * v + u})


def follow(start, to, folder, **options):
    return Followed(start, "p", to, folder, problem=bubble, max_step=0.1, **options)


def stored(folder):
    """The values of the parameter on each stored branch, in the order of their indices."""
    branches = {}
    for point in sorted(rpo.Catalogue(folder), key=lambda point: point.settings["index"]):
        branches.setdefault(point.settings["branch"], []).append(point.parameters["p"])
    return list(branches.values())


@pytest.fixture(scope="module")
def rest():
    return equilibrium(bubble, [0, 0, 0])


def test_the_same_call_resumes(tmp_path, lorenz_orbit):
    interrupted = rpo.follow(lorenz_orbit, "rho", 35, tmp_path)
    early = [next(interrupted) for _ in range(4)]
    written = {point.file: point.file.stat().st_mtime_ns for point in early}
    points = Followed(lorenz_orbit, "rho", 35, tmp_path).points
    assert [point.file for point in points[:4]] == list(written)
    assert written == {file: file.stat().st_mtime_ns for file in written}
    assert np.all(np.diff([point.parameters["rho"] for point in points]) > 0)
    again = list(rpo.follow(lorenz_orbit, "rho", 35, tmp_path))
    assert len(again) == len(points) == len(rpo.Catalogue(tmp_path))


def test_a_further_target_extends_a_branch_and_a_nearer_one_adds_one_point(tmp_path, rest):
    first, further = follow(rest, 0.5, tmp_path), follow(rest, 1.3, tmp_path)
    assert [p.file for p in further.points[: len(first.points)]] == [p.file for p in first.points]
    assert further.located == special(1e-8, ("branch point", 0), ("branch point", 1))
    nearer = follow(rest, 0.77, tmp_path)
    assert nearer.last.parameters["p"] == 0.77 and nearer.reason.name == "REACHED"
    [values] = stored(tmp_path)
    assert values == sorted(values) and len(values) == len(further.points) + 1


def test_a_switch_from_the_far_end_follows_the_stored_branch(tmp_path, rest):
    low, high = follow(rest, 1.3, None).bifurcations
    there = follow(low, 2, tmp_path, switch=True)
    assert there.ending == "ended on a more symmetric branch at p=1"
    back = follow(high, -1, tmp_path, switch=True)
    assert back.ending == "ended on a more symmetric branch at p=0"
    assert [b.file for b in back.bifurcations] == [b.file for b in there.bifurcations[::-1]]
    assert "hopf" in dict(back.located)
    assert np.all(np.diff([point.parameters["p"] for point in back.points]) < 0)
    assert len(rpo.Catalogue(tmp_path)) <= len(there.points) + 6


def test_a_branch_is_extended_beyond_its_start(tmp_path, rest):
    middle = follow(rest, 0.5, None).last
    end = follow(middle, 0.9, tmp_path).last
    back = follow(end, -0.3, tmp_path)
    assert back.located == special(1e-8, ("branch point", 0))
    longest = max(stored(tmp_path), key=len)
    assert longest == sorted(longest) and (longest[0], longest[-1]) == (-0.3, 0.9)
    assert sum(map(len, stored(tmp_path))) <= len(longest) + 1
