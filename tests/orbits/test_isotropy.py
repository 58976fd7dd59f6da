"""The symmetries of a solution, in groups that have products of discrete symmetries."""

from itertools import product

import numpy as np
import pytest
from helpers import random_loop
from scipy.integrate import solve_ivp
from sympy import I, cos, pi, sin, sqrt

import rpo
from rpo.core.tolerances import TOLERANCES
from rpo.orbits.identity import coincide, invariants
from rpo.orbits.subspace import Subspace
from rpo.symmetry.group import Element


def forced_plane():
    """The symmetries of Kolmogorov flow with four waves: 16 modulo the shifts along x."""
    x, y = rpo.coordinates("x y")
    w = rpo.real_fields("w", x, y)
    return rpo.Equation(
        {w: w.diff(x, 2) + w.diff(y, 2) - w**3 + cos(4 * y)},
        domain={x: 2 * pi, y: 2 * pi},
        symmetries={
            "S": rpo.Translation(x),
            "a": rpo.Discrete({x: -x, y: y + pi / 4, w: -w}),
            "b": rpo.Discrete({x: -x, y: -y}),
        },
    )


def ring(cells):
    def lorenz96(F=2):
        x = rpo.real_fields(" ".join(f"x{j}" for j in range(cells)))
        rates = {x[j]: (x[(j + 1) % cells] - x[j - 2]) * x[j - 1] - x[j] + F for j in range(cells)}
        shift = rpo.Discrete({x[j]: x[j - 1] for j in range(cells)})
        return rpo.Equation(rates, symmetries={"shift": shift})

    return rpo.Problem(lorenz96)


def mirrors(**declared):
    """Four cycles of period 2π at (a, b) = (±1, ±1), with some of their symmetries declared."""

    def corners():
        x, y, a, b = fields = rpo.real_fields("x y a b")
        growth = 1 - x**2 - y**2
        return rpo.Equation(
            {x: growth * x - y, y: growth * y + x, a: a - a**3, b: b - b**3},
            symmetries={
                name: rpo.Discrete({u: sign * u for u, sign in zip(fields, signs)})
                for name, signs in declared.items()
            },
        )

    return rpo.Problem(corners)


def corner(a, b):
    angles = np.linspace(0, 2 * np.pi, 33) + a + 2 * b
    return np.stack([np.cos(angles), np.sin(angles), a + 0 * angles, b + 0 * angles], axis=1)


def square():
    """A phase rotation, with discrete maps that are partly in it, conjugate and swap axes."""
    x, y = rpo.coordinates("x y")
    A = rpo.complex_fields("A", x, y)
    return rpo.Equation(
        {A: A + A.diff(x, 2) + A.diff(y, 2) - abs(A) ** 2 * A},
        domain={x: 7, y: 7},
        symmetries={
            "phi": rpo.Rotation({A: I * A}),
            "Sx": rpo.Translation(x),
            "Sy": rpo.Translation(y),
            "turn": rpo.Discrete({x: y + 1, y: -x, A: I * A}),
            "bar": rpo.Discrete({x: -x, A: I * A.conjugate()}),
            "minus": rpo.Discrete({A: -A}),
        },
    )


def test_the_products_of_a_dihedral_group_and_its_classes():
    group = rpo.Problem(forced_plane).group
    powers = ["a", *(f"a^{j}" for j in range(2, 8))]
    assert group.elements == ("a", "b", *powers[1:], *(f"{power}*b" for power in powers))
    assert sorted(map(len, group.finite.classes)) == [1, 2, 2, 2, 4, 4]
    assert group.product("b", "a") == group.product("a^-1 * b") == "a^7*b"
    assert group.product("a^8") is None
    assert [group.order(name) for name in ("a", "a^2", "a^3*b")] == [8, 4, 2]


def test_products_count_modulo_the_continuous_group():
    group = rpo.Problem(square).group
    assert len(group.elements) + 1 == 8
    assert group.product("minus") is None


@pytest.mark.parametrize("equation", [forced_plane, square])
def test_a_product_acts_as_its_factors_in_turn(equation):
    group = rpo.Problem(equation).group
    state = group.space.random(np.random.default_rng(0), (5, 5))
    for left, right in product(group.discrete, group.elements):
        image = group.reflect(left, group.reflect(right, state))
        np.testing.assert_allclose(group.reflect(f"{left}*{right}", state), image, atol=1e-12)
        np.testing.assert_allclose(group.reflect(f"{left}*{right}", image, -1), state, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "message"),
    [("a*c", "unknown discrete symmetry 'c'"), ("a^", "no product"), ("a*", "no product")],
)
def test_a_bad_product_is_named(name, message):
    with pytest.raises(rpo.InputError, match=message):
        rpo.Problem(forced_plane).group.order(name)


def test_an_infinite_group_is_refused(tmp_path):
    def disc():
        x, y = rpo.real_fields("x y")
        c, s = cos(sqrt(2)), sin(sqrt(2))
        return rpo.Equation(
            {x: x - x * (x**2 + y**2), y: y - y * (x**2 + y**2)},
            symmetries={
                "p": rpo.Discrete({y: -y}),
                "q": rpo.Discrete({x: c * x + s * y, y: s * x - c * y}),
            },
        )

    with pytest.raises(rpo.InputError, match=r"no finite group: no power of p\*q"):
        rpo.search(disc, tmp_path)


def test_a_subspace_may_be_that_of_a_product():
    group = rpo.Problem(forced_plane).group
    state = Subspace(group, ["a^4"]).project(group.space.random(np.random.default_rng(0), (7, 7)))
    values = group.space.values(state)[0]
    np.testing.assert_allclose(values, np.roll(values, 4, axis=1), atol=1e-12)
    assert np.abs(values - np.roll(values, 2, axis=1)).max() > 0.1


@pytest.mark.parametrize("equation", [forced_plane, square, "cgle", "vector-cgle", "lorenz"])
def test_every_image_of_a_loop_coincides_with_it_and_a_near_one_does_not(equation):
    problem, rng = rpo.Problem(equation), np.random.default_rng(1)
    group, finer = problem.group, (*problem.space.domain.cube(14), 12)
    loop, other = (random_loop(problem, seed).resized(finer) for seed in (0, 1))
    for name in (None, *group.elements):
        image = loop.moved(Element(3 * rng.normal(size=len(group)), name)).delayed(rng.random())
        assert coincide(loop, image)
    bent = loop.local + 1e-3 * other.local
    assert not coincide(loop, type(loop)(group, bent, loop.period, loop.drift))


@pytest.mark.parametrize(
    ("declared", "distinct"),
    [({}, 4), ({"p": (1, 1, -1, 1)}, 2), ({"p": (1, 1, -1, 1), "q": (1, 1, 1, -1)}, 1)],
)
def test_orbits_with_equal_invariants_are_one_only_by_a_declared_symmetry(
    declared, distinct, tmp_path
):
    problem = mirrors(**declared)
    orbits = [
        rpo.solve(problem, tmp_path, guess=corner(a, b), period=6.28)
        for a, b in product((1, -1), repeat=2)
    ]
    assert (
        np.ptp([invariants(orbit.load_loop()) for orbit in orbits], axis=0).max()
        < TOLERANCES.same_solution
    )
    assert len(rpo.Catalogue(tmp_path)) == distinct


def test_a_product_fixes_or_closes_what_no_generator_does(tmp_path):
    problem = mirrors(p=(-1, -1, -1, 1), q=(1, 1, -1, 1))
    rpo.solve(problem, tmp_path, guess=corner(1, 1)[:17], period=3.14, discrete="p*q")
    (orbit,) = rpo.Catalogue(tmp_path)
    assert (orbit.discrete, orbit.period) == ("p*q", pytest.approx(np.pi))
    assert (orbit.symmetry.closes_after, orbit.symmetry.parts) == (("p*q",), 2)
    start, end = orbit.load_loop().states(np.array([0, orbit.period]))
    np.testing.assert_allclose(orbit.load_loop().group.act(orbit.closing, end), start, atol=1e-9)
    fixed = rpo.solve(mirrors(p=(1, 1, -1, -1), q=(1, 1, -1, 1)), guess=corner(1, 0), period=6.28)
    assert fixed.symmetry.labels == ["p*q"]


def test_a_wave_round_a_ring_closes_after_each_shift():
    """Lorenz-96 on 10 cells has a stable wave with two crests, so shift^5 fixes its states."""
    problem = ring(10).with_parameters(F=1.2)

    def rate(_, x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 1.2

    def crossing(_, x):
        return x[0] - 1

    crossing.direction = 1
    start = 1 + np.cos(4 * np.pi * np.arange(10) / 10)
    run = solve_ivp(rate, (0, 150), start, "DOP853", events=crossing, rtol=1e-10, atol=1e-12)
    period, state = np.diff(run.t_events[0])[-1], run.y_events[0][-1]
    for name, fifths in (("shift", 1), ("shift^4", 4), ("shift^2", 2)):
        orbit = rpo.solve(problem, guess=state, period=fifths * period / 5, discrete=name)
        assert orbit.period == pytest.approx(fifths * period / 5, rel=1e-7)
        assert (orbit.symmetry.fixed_by, orbit.symmetry.parts) == (("shift^5",), 5)
        assert len(orbit.symmetry.closes_after) == 8


@pytest.mark.parametrize(("humps", "label"), [(1, "even"), (2, "odd")])
def test_parity_between_walls_is_about_the_middle(humps, label):
    def walled():
        x = rpo.coordinates("x")
        u = rpo.real_fields("u", x)
        walls = rpo.Walls(pi, dirichlet=[u])
        return rpo.Equation({u: u.diff(x, 2) + 6 * u - u**3}, domain={x: walls})

    guess = 2 * np.sin(humps * np.pi * (np.arange(32) + 0.5) / 32)
    symmetry = rpo.solve(walled, guess=guess, kind="equilibrium").symmetry
    assert symmetry.labels == [label]
    assert getattr(symmetry, f"{label}_about") == pytest.approx(np.pi / 2)


def test_the_mirror_point_is_where_the_state_is_even(cgle_catalogue):
    orbit = next(orbit for orbit in cgle_catalogue if orbit.symmetry.labels == ["even"])
    state, x = orbit.load_loop().states(0.02)[0], orbit.symmetry.even_about + np.array([0.7, -0.7])
    left, right = np.exp(1j * np.outer(x, np.arange(len(state)) - len(state) // 2)) @ state
    assert left == pytest.approx(right, abs=1e-5)
