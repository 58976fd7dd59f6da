"""Run by test_large_loops.py on two ranks with RPO_LARGE=1, given a KS orbit, a folder, a case."""

import sys
from pathlib import Path

import numpy as np
import pytest
import sympy
from mpi4py import MPI

import rpo
from rpo.parallel.partition import Partition

world, orbit, folder = MPI.COMM_WORLD, rpo.load(sys.argv[1]), Path(sys.argv[2])
dealt, gathered, join = [], [], Partition.joined


def joined(deal, rows):
    """Note each time that a rank is given all the states of a shared loop."""
    if deal.comm:
        (gathered if rows.ndim > 2 else dealt).append(rows.shape)
    return join(deal, rows)


Partition.joined = joined


def rossler(c=2.8):
    """With diffusion, and a forcing that keeps it from being uniform."""
    x = rpo.coordinates("x")
    u, v, w = rpo.real_fields("u v w", x)
    rates = {u: -v - w + 0.01 * sympy.cos(x), v: u + 0.2 * v, w: 0.2 + w * (u - c)}
    rates = {field: rate + field.diff(x, 2) for field, rate in rates.items()}
    return rpo.Equation(rates, domain={x: 2 * sympy.pi})


def brusselator(b=1.9):
    x = rpo.coordinates("x")
    u, v = rpo.real_fields("u v", x)
    rates = {u: 1 - (b + 1) * u + u**2 * v + u.diff(x, 2), v: b * u - u**2 * v + v.diff(x, 2)}
    return rpo.Equation(rates, domain={x: 3}, symmetries={"S": rpo.Translation(x)})


def walked(name, start, parameter, to, **options):
    """A branch whose orbits the ranks share throughout, and its last point."""
    dealt.clear()
    branch = rpo.follow(start, parameter, to, folder / name, max_step=0.1, **options)
    last = list(branch)[-1]
    assert not gathered and (dealt or last.kind != "orbit"), (name, gathered)
    if world.rank == world.size - 1:  # a point must serve it without the others
        assert len(last.coefficients) == last.resolution[-1] - 1
    return branch, last


def agreement():
    last = walked("ks", orbit, "L", 22.02)[1]
    resumed = list(rpo.follow(orbit, "L", 22.02, folder / "ks", max_step=0.1))
    assert resumed[-1].file == last.file
    unstored = next(rpo.follow(orbit, "L", 22.02))
    if world.rank == 0:
        assert np.abs(unstored.state()).max() == pytest.approx(
            np.abs(orbit.state()).max(), rel=0.05
        )
        alone = list(rpo.follow(orbit, "L", 22.02, comm=MPI.COMM_SELF))[-1]
        assert last.period == pytest.approx(alone.period, abs=1e-8)
        np.testing.assert_allclose(
            last.spectrum.exponents[:6], alone.spectrum.exponents[:6], atol=1e-5
        )


def hopf():
    rest = rpo.solve(brusselator, guess=np.outer([1, 1.9], np.ones(8)), kind="equilibrium")
    [point] = walked("rest", rest, "b", 2.1)[0].bifurcations
    cycle = walked("cycle", point, "b", 2.002, switch=True)[1]
    assert cycle.period == pytest.approx(2 * np.pi, rel=1e-3)
    assert walked("back", cycle, "b", 1.9)[0].ending == "shrank to an equilibrium at b=2"


def doubling():
    plain = rpo.solve(rpo.Problem("rossler", c=2.8), period=5.768, comm=MPI.COMM_SELF)
    path = plain.state(np.linspace(0, plain.period, 50))[..., None] * np.ones(8)
    start = rpo.solve(rossler, folder / "start", period=5.768, guess=path)
    [point] = walked("single", start, "c", 2.85)[0].bifurcations
    assert point.parameters["c"] == pytest.approx(2.832445, abs=2e-3)  # that of the ODE
    double = walked("double", point, "c", point.parameters["c"] + 2e-3, switch=True)[1]
    assert double.period == pytest.approx(2 * point.period, rel=1e-3)
    assert walked("merge", double, "c", 2.8)[0].ending.startswith("merged with a repeat")


def aiming():
    """Each rank aims alone, and all of them finish the orbit."""
    aimed = rpo.solve("ks", folder, period=16.3148, drift=[2.8634])
    assert aimed.verified and aimed.period == pytest.approx(16.314805, abs=1e-5)
    assert dealt and not gathered


globals()[sys.argv[3]]()
