"""Run by test_large_loops.py on two ranks with RPO_LARGE=1, given a KS orbit and a folder."""

import sys
from pathlib import Path

import numpy as np
import pytest
import sympy
from mpi4py import MPI

import rpo
from rpo.orbit.deal import Deal

world, orbit, folder = MPI.COMM_WORLD, rpo.load(sys.argv[1]), Path(sys.argv[2])
dealt, gathered, join = [], [], Deal.joined


def joined(deal, rows):
    """Note each time that a rank is given all the states of a shared loop."""
    if deal.comm:
        (gathered if rows.ndim > 2 else dealt).append(rows.shape)
    return join(deal, rows)


Deal.joined = joined


def rossler(c=2.8):
    """With diffusion, a forcing that keeps it from being uniform, and a total that is conserved."""
    x = rpo.coordinates("x")
    u, v, w, ink, dye = rpo.real_fields("u v w ink dye", x)
    rates = {u: -v - w + 0.01 * sympy.cos(x), v: u + 0.2 * v, w: 0.2 + w * (u - c)}
    rates |= {ink: dye - ink + u, dye: ink - dye - u}
    rates = {field: rate + field.diff(x, 2) for field, rate in rates.items()}
    return rpo.Equation(rates, domain={x: 2 * sympy.pi})


def brusselator(b=1.9):
    x = rpo.coordinates("x")
    u, v = rpo.real_fields("u v", x)
    rates = {u: 1 - (b + 1) * u + u**2 * v + u.diff(x, 2), v: b * u - u**2 * v + v.diff(x, 2)}
    return rpo.Equation(rates, domain={x: 3}, symmetries={"S": rpo.Translation(x)})


def walked(name, start, parameter, to, **options):
    """A branch that the ranks share, once it is known to equal that of one rank alone."""
    dealt.clear()
    branch = rpo.follow(start, parameter, to, folder / name, max_step=0.06, **options)
    points = list(branch)
    assert not gathered, (name, gathered)
    assert dealt or points[-1].kind != "orbit"
    if world.rank == world.size - 1:  # the points must serve it without the others
        alone = rpo.follow(start, parameter, to, max_step=0.06, comm=MPI.COMM_SELF, **options)
        last = list(alone)[-1]
        assert alone.ending == branch.ending
        assert [b.bifurcation for b in alone.bifurcations] == [
            b.bifurcation for b in branch.bifurcations
        ]
        assert points[-1].period == pytest.approx(last.period, rel=1e-6)
        assert points[-1].coefficients.shape[0] == points[-1].resolution[-1] - 1
    return branch, points


assert walked("ks", orbit, "L", 22.05)[0].ending == "reached the target"
resumed = list(rpo.follow(orbit, "L", 22.05, folder / "ks", max_step=0.06))
assert len(resumed) == len(rpo.Catalogue(folder / "ks")) and not gathered

rest = rpo.solve(brusselator, guess=np.outer([1, 1.9], np.ones(8)), kind="equilibrium")
[hopf] = walked("rest", rest, "b", 2.1)[0].bifurcations
cycle = walked("hopf", hopf, "b", 2.01, switch=True)[1][-1]
assert walked("back", cycle, "b", 1.9)[0].ending == "shrank to an equilibrium at b=2"

plain = rpo.solve(rpo.Problem("rossler", c=2.8), period=5.768, comm=MPI.COMM_SELF)
path = np.pad(plain.state(np.linspace(0, plain.period, 50)), ((0, 0), (0, 2)), constant_values=1)
start = rpo.solve(rossler, folder / "start", period=5.768, guess=path[..., None] * np.ones(8))
[doubling] = walked("single", start, "c", 2.86)[0].bifurcations
double = walked("double", doubling, "c", 2.85, switch=True)[1][-1]
assert double.period == pytest.approx(2 * doubling.period, rel=1e-3)
assert walked("merge", double, "c", 2.8)[0].ending.startswith("merged with a repeat")

# Each rank aims alone, and all of them finish the orbit.
dealt.clear()
aimed = rpo.solve("ks", folder / "aimed", period=16.3148, drift=[2.8634])
assert aimed.verified and aimed.period == pytest.approx(16.314805, abs=1e-5)
assert dealt and not gathered

# Points that are not stored are whole on every rank.
point = next(rpo.follow(orbit, "L", 22.05))
if world.rank == 0:
    assert np.abs(point.state()).max() == pytest.approx(np.abs(orbit.state()).max(), rel=0.05)
