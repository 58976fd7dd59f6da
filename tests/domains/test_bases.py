"""The system on every kind of basis, linear part and loop, against the user's own expression."""

from dataclasses import replace

import language
import numpy as np
import pytest
from helpers import linearised, product, random_loop
from scipy.integrate import solve_ivp

import rpo
from rpo.core.arrays import flatten
from rpo.domains.discretisation import discretise
from rpo.orbits.loop import NO_CLOSING, Loop
from rpo.symmetry.group import Element
from rpo.systems.dense_block import DenseBlock
from rpo.systems.packing import by_mode
from rpo.timestepping.etdrk4 import Etdrk4
from rpo.timestepping.vector_field import vector_field

NAMES = ["real_cgle", "flame", "global_cgle", "chafee_infante", "nested", "box", "lorenz96"]
NAMES += ["driven_diffusion", "kuramoto", "integral_ks"]


@pytest.fixture(params=NAMES)
def problem(request):
    plain = rpo.Problem(getattr(language, request.param))
    return plain.scaled(4.0 ** np.arange(1, 1 + len(plain.space.fields)) / 8)


def assert_consistent(system, step):
    ahead, behind = (system.residual(system.start + h * step) for h in (1e-6, -1e-6))
    image, size = product(system, step), system.size
    np.testing.assert_allclose(
        image[:size], (ahead - behind)[:size] / 2e-6, atol=1e-7 * abs(image).max()
    )
    assert image @ image == pytest.approx(product(system, image, True) @ step, rel=1e-10)
    block = DenseBlock(system)
    np.testing.assert_allclose(
        block.matrix() @ block.gather(step), block.gather(image), atol=1e-12 * abs(image).max()
    )


def random_step(system, seed=3):
    loop = system.template
    other = random_loop(system.problem, seed, (*loop.resolution, 2)[0], loop.resolution[-1])
    step = loop.with_local(other.local).projected()
    return system.pack(by_mode(step), np.full(system.borders, 0.3))


def test_the_declaration_passes_its_checks(problem):
    assert [str(finding) for finding in rpo.check(problem) if not finding.passed] == []


def test_packing_keeps_states_and_their_inner_products(problem):
    space, shape = problem.space, (5, 7)[: len(problem.space.axes)]
    basis, discretisation = space.basis(shape), discretise(space, shape)
    packed = discretisation.pack(basis)
    assert len(basis) == space.degrees_of_freedom(shape)
    np.testing.assert_allclose(flatten(packed) @ flatten(packed).T, np.eye(len(basis)), atol=1e-14)
    np.testing.assert_allclose(discretisation.unpack(packed), basis, atol=1e-15)
    np.testing.assert_allclose(space.from_values(space.values(basis)), basis, atol=1e-14)


def test_jacobian_adjoint_and_dense_form_agree(problem):
    system = linearised(problem, random_loop(problem, 1, nx=6, nt=4))
    assert_consistent(system, random_step(system))


def test_the_integrator_follows_the_users_expression(problem):
    space, shape = problem.space, problem.space.domain.cube(7)
    basis, start = space.basis(shape), 0.1 * space.random(np.random.default_rng(0), shape)

    def rates(_, point):
        return (
            flatten(basis) @ flatten(vector_field(problem, np.tensordot(point, basis, 1)[None]))[0]
        )

    end = solve_ivp(
        rates, (0, 0.02), flatten(basis) @ flatten(start[None])[0], "DOP853", rtol=1e-10, atol=1e-12
    )
    stepped = Etdrk4(problem, shape, 0.02, 1e-4).path(start, 1)[1]
    np.testing.assert_allclose(stepped, np.tensordot(end.y[:, -1], basis, 1), atol=1e-8)


def test_real_fields_store_half_their_spectrum():
    real, complex_ = (
        linearised(p, random_loop(p, 0, 32, 8)) for p in map(rpo.Problem, ("ks", "cgle"))
    )
    assert (real.beta.shape, complex_.beta.shape) == ((7, 1, 16), (7, 1, 31))


@pytest.mark.parametrize(
    "source, name", [("ks", "reflection"), ("cgle", "reflection"), (language.lorenz96, "shift")]
)
def test_a_loop_of_several_parts_is_computed_on_the_first(source, name):
    problem = rpo.Problem(source)
    path = random_loop(problem, 0, 8, 6).path(8)
    loop = Loop.from_trajectory(
        problem.group, path, 1.0, Element(np.full(len(problem.group), 0.3), name)
    )
    folded, whole = (
        linearised(problem, each) for each in (loop, replace(loop, closing=NO_CLOSING))
    )
    assert (
        folded.nonlinear.partials.shape[1] * problem.group.order(name)
        == folded.time_transform.times
    )
    np.testing.assert_allclose(
        *(system.residual(system.start)[: system.size] for system in (folded, whole)), atol=1e-11
    )
    assert_consistent(folded, random_step(folded))


def test_a_time_map_changes_the_variable_and_not_the_curve():
    problem = rpo.Problem("two-modes")
    plain = random_loop(problem, 0, nt=8)
    mapped, times = plain.with_new_time_map(), np.linspace(-1, 3, 9)
    np.testing.assert_allclose(mapped.states(times), plain.states(times), atol=1e-9)
    np.testing.assert_allclose(
        mapped.delayed(0.4).states(times), plain.states(times + 0.4), atol=1e-9
    )
    system = linearised(problem, mapped.resized((24,)))
    assert_consistent(system, random_step(system))
