"""Stiff, spiking and oddly scaled oscillators, searched with no scales and judged by SciPy."""

import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp
from sympy import Max, cosh, exp, tanh

import rpo


def slow_neuron(slow=1e-3):
    """FitzHugh-Nagumo."""
    v, w = rpo.real_fields("v w")
    return rpo.Equation({v: v - v**3 / 3 - w + 0.5, w: slow * (v + 0.7 - 0.8 * w)})


def barnacle(current=90):
    """Morris-Lecar, where a stable rest coexists with the cycle."""
    V, n = rpo.real_fields("V n")
    ions = 2.2 * (1 + tanh((V + 1.2) / 18)) * (V - 120) + 8 * n * (V + 84) + 2 * (V + 60)
    gate = 0.04 * cosh((V - 2) / 60) * ((1 + tanh((V - 2) / 30)) / 2 - n)
    return rpo.Equation({V: (current - ions) / 20, n: gate})


def burster(current=2):
    """Hindmarsh-Rose, with many spikes in each burst."""
    x, y, z = rpo.real_fields("x y z")
    fast = {x: y - x**3 + 3 * x**2 - z + current, y: 1 - 5 * x**2 - y}
    return rpo.Equation({**fast, z: 0.001 * (4 * (x + 1.6) - z)})


def enriched(capacity=12):
    """Rosenzweig-MacArthur, whose prey nearly dies out in each cycle."""
    x, y = rpo.real_fields("x y")
    eaten = x * y / (1 + x)
    return rpo.Equation({x: x * (1 - x / capacity) - eaten, y: 0.5 * eaten - 0.2 * y})


def reactor(coolant=305):
    """An exothermic stirred tank in mol/l, kelvin and minutes."""
    c, T = rpo.real_fields("c T")
    reaction = 7.2e10 * exp(-8750 / T) * c
    return rpo.Equation(
        {c: 1 - c - reaction, T: 350 - T + 209.2 * reaction + 2.092 * (coolant - T)}
    )


def calcium(stimulus=0.4):
    """Goldbeter, Dupont and Berridge's two pools."""
    z, y = rpo.real_fields("z y")
    exchange = 500 * y**2 / (4 + y**2) * z**4 / (0.9**4 + z**4) + y - 65 * z**2 / (1 + z**2)
    return rpo.Equation({z: 1 + 7.3 * stimulus + exchange - 10 * z, y: -exchange})


def two_variable_oregonator(eps=0.004):
    """Tyson's reduction."""
    x, z = rpo.real_fields("x z")
    return rpo.Equation({x: (x * (1 - x) - z * (x - 8e-4) / (x + 8e-4)) / eps, z: x - z})


def molar_brusselator(unit=1e-9):
    """The Brusselator with concentrations of nanomoles, given in moles."""
    u, v = rpo.real_fields("u v")
    made = u**2 * v / unit**2
    return rpo.Equation({u: unit - 4 * u + made, v: 3 * u - made})


def colpitts(gain=2):
    """A transistor oscillator, with an exponential characteristic."""
    x, y, z = rpo.real_fields("x y z")
    return rpo.Equation(
        {
            x: 2 * gain / 1.38 * (z - exp(-y) + 1),
            y: 2 * gain / 1.38 * z,
            z: -1.38 / (4 * gain) * (x + y) - z / 1.38,
        }
    )


def threshold_ring(drive=1):
    """Three threshold-linear neurons that inhibit each other."""
    x, y, z = rpo.real_fields("x y z")
    triples = [(x, y, z), (y, z, x), (z, x, y)]
    return rpo.Equation({a: Max(drive - 1.5 * b - 0.75 * c, 0) - a for a, b, c in triples})


def beta_cell(conductance=10):
    """Sherman's burster, in millivolts and seconds."""
    V, n, s = rpo.real_fields("V n s")

    def gate(half, slope):
        return 1 / (1 + exp((half - V) / slope))

    ions = 3.6 * gate(-20, 12) * (V - 25) + (conductance * n + 4 * s) * (V + 75)
    return rpo.Equation(
        {V: -ions / 0.02, n: 0.85 * (gate(-16, 5.6) - n) / 0.02, s: (gate(-38, 10) - s) / 5}
    )


def weak_van_der_pol(mu=0.002):
    """A cycle that takes hundreds of turns to approach."""
    x, y = rpo.real_fields("x y")
    return rpo.Equation({x: y, y: mu * (1 - x**2) * y - x})


def stiff_van_der_pol(mu=1000):
    """The usual test of a stiff integrator."""
    return weak_van_der_pol(mu)


# A start in the cycle's basin, and a time in which it gets there and goes round a few times.
MODELS = {
    slow_neuron: ([0, 0], 1.2e4),
    barnacle: ([0, 0], 2000),
    burster: ([0, 0, 2], 5000),
    enriched: ([1, 1], 1500),
    reactor: ([0.5, 350], 60),
    calcium: ([0.1, 1], 20),
    two_variable_oregonator: ([0.5, 0.1], 50),
    molar_brusselator: ([1e-9, 1e-9], 150),
    colpitts: ([0.1, 0.1, 0.1], 3000),
    threshold_ring: ([0.2, 0.1, 0], 300),
    beta_cell: ([-60, 0, 0.2], 80),
    weak_van_der_pol: ([2, 0], 2000),
    stiff_van_der_pol: ([2, 0], 1e4),
}


def period_by_scipy(equation, start, time):
    """The time after which the last variable's rises through its middle repeat."""
    rates = equation().rates
    function = sympy.lambdify([list(rates)], list(rates.values()), "math")
    options = {"method": "LSODA", "rtol": 1e-12, "atol": 1e-24}
    early = solve_ivp(lambda _, z: function(z), (0, time / 2), start, **options | {"rtol": 1e-9})
    late = early.y[-1, early.t > time / 4]

    def section(_, z):
        return z[-1] - (late.min() + late.max()) / 2

    section.direction = 1
    run = solve_ivp(
        lambda _, z: function(z), (0, time / 2), early.y[:, -1], events=section, **options
    )
    times, states = run.t_events[0], run.y_events[0] / np.ptp(run.y, axis=1)
    same = np.abs(states[:-1] - states[-1]).max(axis=1) < 1e-5
    return times[-1] - times[:-1][same][-1]


@pytest.mark.slow
@pytest.mark.parametrize("equation", MODELS)
def test_a_blind_search_finds_the_attracting_cycle(equation, tmp_path):
    [orbit] = rpo.search(equation, tmp_path, count=1)
    assert orbit.spectrum.unstable_dimension == 0
    assert orbit.period == pytest.approx(period_by_scipy(equation, *MODELS[equation]), rel=1e-7)


@pytest.mark.slow
def test_a_search_with_no_limits_ends_by_itself(tmp_path, caplog):
    """A stable rest coexists with this cycle, so its trajectories end in both ways."""
    orbits = rpo.search(barnacle, tmp_path)
    assert "the search ended early" in caplog.text
    assert [orbit.spectrum.unstable_dimension for orbit in orbits].count(0) == 1
