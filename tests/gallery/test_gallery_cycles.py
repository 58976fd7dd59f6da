"""Textbook oscillators. A blind search must find the cycle that SciPy settles on."""

import numpy as np
import pytest
from judges import Ode
from sympy import cosh, exp, log, sin, tanh

import rpo

pytestmark = pytest.mark.slow


def selkov(a=0.08, b=0.6):
    x, y = rpo.real_fields("x y")
    return rpo.Equation({x: -x + a * y + x**2 * y, y: b - a * y - x**2 * y})


def fitzhugh_nagumo(current=0.5):
    v, w = rpo.real_fields("v w")
    return rpo.Equation({v: v - v**3 / 3 - w + current, w: 0.08 * (v + 0.7 - 0.8 * w)})


def morris_lecar(current=100):
    V, n = rpo.real_fields("V n")
    calcium = 4.4 * (1 + tanh((V + 1.2) / 18)) / 2 * (V - 120)
    return rpo.Equation(
        {
            V: (current - 2 * (V + 60) - 8 * n * (V + 84) - calcium) / 20,
            n: 0.04 * ((1 + tanh((V - 2) / 30)) / 2 - n) * cosh((V - 2) / 60),
        }
    )


def rosenzweig_macarthur(capacity=4):
    prey, predator = rpo.real_fields("prey predator")
    eaten = prey * predator / (1 + prey)
    return rpo.Equation(
        {prey: prey * (1 - prey / capacity) - eaten, predator: eaten - predator / 2}
    )


def rayleigh(mu=5):
    x, v = rpo.real_fields("x v")
    return rpo.Equation({x: v, v: mu * (v - v**3 / 3) - x})


def wilson_cowan(drive=1.25):
    e, i = rpo.real_fields("e i")

    def response(x, slope, threshold):
        return 1 / (1 + exp(-slope * (x - threshold))) - 1 / (1 + exp(slope * threshold))

    return rpo.Equation(
        {
            e: -e + (1 - e) * response(16 * e - 12 * i + drive, 1.3, 4),
            i: -i + (1 - i) * response(15 * e - 3 * i, 2, 3.7),
        }
    )


def goodwin(decay=0.4):
    x, y, z = rpo.real_fields("x y z")
    return rpo.Equation({x: 1 / (1 + z**12) - decay * x, y: x - decay * y, z: y - decay * z})


def lengyel_epstein(a=10, b=2):
    x, y = rpo.real_fields("x y")
    return rpo.Equation({x: a - x - 4 * x * y / (1 + x**2), y: b * x * (1 - y / (1 + x**2))})


def holling_tanner(s=0.1):
    x, y = rpo.real_fields("x y")
    return rpo.Equation(
        {x: x * (1 - x / 7) - 6 * x * y / (7 + 7 * x), y: s * y * (1 - y / (2 * x))}
    )


def circadian(degradation=0.95):
    """Goldbeter's model of the PER protein, in hours."""
    M, P0, P1, P2, N = rpo.real_fields("M P0 P1 P2 N")
    first = 3.2 * P0 / (2 + P0) - 1.58 * P1 / (2 + P1)
    second = 5 * P1 / (2 + P1) - 2.5 * P2 / (2 + P2)
    entry = 1.9 * P2 - 1.3 * N
    return rpo.Equation(
        {
            M: 0.76 / (1 + N**4) - 0.65 * M / (0.5 + M),
            P0: 0.38 * M - first,
            P1: first - second,
            P2: second - entry - degradation * P2 / (0.2 + P2),
            N: entry,
        }
    )


def stirred_tank(damkohler=0.12):
    """An exothermic reaction A → B in a cooled tank."""
    c, heat = rpo.real_fields("c heat")
    reaction = damkohler * (1 - c) * exp(heat)
    return rpo.Equation({c: -c + reaction, heat: -3 * heat + 14 * reaction})


def compressor(throttle=0.55):
    """Greitzer's surge, with a cubic characteristic."""
    flow, pressure = rpo.real_fields("flow pressure")
    rise = 0.3 + 0.18 * (1 + 1.5 * (4 * flow - 1) - 0.5 * (4 * flow - 1) ** 3)
    return rpo.Equation({flow: rise - pressure, pressure: flow - throttle * pressure**0.5})


def wien_bridge(gain=3.2):
    """An electronic oscillator in SI units: a period of a millisecond."""
    u, v = rpo.real_fields("u v")
    output, time = 12 * tanh(gain * u / 12), 1.6e-4
    return rpo.Equation({u: (output - 2 * u - v) / time, v: (output - u - v) / time})


def mitotic(synthesis=0.025):
    """Goldbeter's cascade of two switches, whose rates have poles just outside [0, 1]."""
    C, M, X = rpo.real_fields("C M X")

    def switch(share, on, off):
        return on * (1 - share) / (1.005 - share) - off * share / (0.005 + share)

    return rpo.Equation(
        {
            C: synthesis - 0.25 * X * C / (0.02 + C) - 0.01 * C,
            M: switch(M, 3 * C / (0.5 + C), 1.5),
            X: switch(X, M, 0.5),
        }
    )


def gierer_meinhardt(decay=0.7):
    """Its rate is singular where the inhibitor vanishes."""
    a, h = rpo.real_fields("a h")
    return rpo.Equation({a: 0.05 + a**2 / h - a, h: decay * (a**2 - h)})


def pendulum_clock(drive=0.3):
    """A damped pendulum, pushed along its motion near the bottom of its swing."""
    angle, speed = rpo.real_fields("angle speed")
    push = drive * tanh(5 * speed) * exp(-4 * angle**2)
    return rpo.Equation({angle: speed, speed: push - sin(angle) - speed / 5})


def matsuoka(tonic=1):
    """Two neurons that inhibit each other and tire, with a smooth threshold."""
    u, v, p, q = rpo.real_fields("u v p q")
    first, second = (log(1 + exp(10 * x)) / 10 for x in (u, v))
    return rpo.Equation(
        {
            u: tonic - u - 2.5 * p - 2 * second,
            v: tonic - v - 2.5 * q - 2 * first,
            p: (first - p) / 6,
            q: (second - q) / 6,
        }
    )


def colpitts(gain=2):
    x, y, z = rpo.real_fields("x y z")
    return rpo.Equation(
        {x: 2 * gain * (1 - exp(-y) + z), y: 2 * gain * z, z: -(x + y) / (4 * gain) - z}
    )


# A start in the cycle's basin, and a time in which it gets there.
OSCILLATORS = {
    selkov: ([1, 1], 600),
    fitzhugh_nagumo: ([0, 0], 400),
    morris_lecar: ([0, 0], 900),
    rosenzweig_macarthur: ([1, 1], 900),
    rayleigh: ([1, 1], 100),
    wilson_cowan: ([0.1, 0.1], 200),
    goodwin: ([0.1, 0.1, 0.1], 900),
    lengyel_epstein: ([1, 1], 100),
    holling_tanner: ([1, 1], 1500),
    circadian: ([1, 1, 1, 1, 1], 1200),
    stirred_tank: ([0.9, 4], 100),
    compressor: ([0.3, 0.6], 300),
    wien_bridge: ([1, 0], 0.04),
    mitotic: ([0.01, 0.01, 0.01], 400),
    gierer_meinhardt: ([1, 1.2], 600),
    pendulum_clock: ([1, 0], 300),
    matsuoka: ([0.1, 0, 0, 0], 400),
    colpitts: ([0.1, 0, 0], 600),
}


@pytest.mark.parametrize("equation", OSCILLATORS)
def test_a_blind_search_finds_the_attracting_cycle(equation, tmp_path):
    judge = Ode(equation)
    state, period = judge.attracting_cycle(*OSCILLATORS[equation])
    (orbit,) = rpo.search(equation, tmp_path, count=1)
    assert orbit.period == pytest.approx(period, rel=1e-7)
    assert orbit.spectrum.unstable_dimension == 0
    exponents = judge.exponents(state, period)
    np.testing.assert_allclose(orbit.spectrum.exponents, exponents, rtol=1e-5, atol=1e-6 / period)
    assert rpo.verify(orbit, problem=equation)
