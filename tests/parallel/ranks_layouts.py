"""On four ranks: every mesh gives what one rank gives. No size here is a multiple of four."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import sympy
from helpers import awkward, product, random_loop

import rpo
from rpo.orbits import decay, least_period
from rpo.orbits.identity import coincide, invariants
from rpo.orbits.isotropy import symmetry_of
from rpo.orbits.loop import Loop
from rpo.parallel import mpi
from rpo.parallel.ranks import rank_group
from rpo.symmetry.group import Element
from rpo.systems.conserved import conserved_border
from rpo.systems.dense_block import DenseBlock
from rpo.systems.packing import by_frequency, by_mode
from rpo.systems.system import System
from rpo.timestepping.etdrk4 import Etdrk4
from rpo.timestepping.vector_field import vector_field

pytestmark = pytest.mark.usefixtures("split")
problem_named = cache(rpo.Problem)


def chain():
    """A driven chain of pendulums: an angle that runs, and the hidden phase of a forcing."""
    x, t = rpo.coordinates("x"), rpo.time()
    q = rpo.real_fields("q", x)
    rate = q.diff(x, 2) - sympy.sin(q) + 2 + sympy.cos(t)
    return rpo.Equation({q: rate}, domain={x: 5}, angles=[q], forcing_period=2 * sympy.pi)


def nonlocal_flux():
    """An operator on a product needs two passes over the grid."""
    x, y = rpo.coordinates("x y")
    u = rpo.real_fields("u", x, y)
    rate = rpo.laplacian(u) + u * rpo.inverse_laplacian((u**2).diff(x)) + sympy.cos(y)
    return rpo.Equation({u: rate}, domain={x: 5, y: 2 * sympy.pi})


ORBITS = [
    ("cgle", "reflection", "4x1"),
    ("ks", "reflection", "4x1"),
    (chain, None, "4x1"),
    ("kolmogorov", "glide^2", "4x1"),
    ("kolmogorov", "glide^2", "2x2"),
    ("convection", "flip", "2x2"),
    ("convection", "flip", "1x4"),
]
STATES = [("kolmogorov", (11, 9)), ("convection", (9, 7)), (nonlocal_flux, (7, 9))]
STATES += [(awkward, (5, 5, 5))]


def assert_same(shared, whole):
    if isinstance(whole, Loop):
        assert shared.parts == whole.parts
        assert_same(shared.drift, whole.drift)
        shared, whole = shared.gather(), whole.local
    np.testing.assert_allclose(shared, whole, atol=1e-11 * np.abs(whole).max(initial=1), rtol=0)


@pytest.fixture(
    params=ORBITS, ids=lambda case: f"{getattr(case[0], '__name__', case[0])}-{case[2]}"
)
def orbit(request, monkeypatch, world):
    """A problem, a loop on one rank, the same on the mesh, and an element of the group."""
    name, discrete, mesh = request.param
    monkeypatch.setenv("RPO_MESH", mesh)
    problem = problem_named(name)
    whole = random_loop(problem, 1, 10, 12)
    if problem.space.angles:
        whole = replace(whole, turns=np.array([2.0, 1.0]))
    shared = whole.distributed(world)
    assert "{}x{}".format(*shared.layout.mesh) == mesh
    assert world.allreduce(shared.local.size) == whole.size * shared.layout.mesh.space
    return problem, whole, shared, Element(0.3 * np.ones(len(whole.group)), discrete)


def test_the_methods_of_a_loop(orbit):
    _, whole, shared, element = orbit
    space, times, norms = whole.resolution.space, whole.resolution.time, whole.group.space.norm
    for method in [
        lambda loop: loop.states(np.array([[0.0, 0.7], [1.9, -4.0]])),
        lambda loop: loop.frames(22),
        lambda loop: loop.map_frames(22, norms),
        lambda loop: loop.map_frequencies(norms),
        lambda loop: loop.through_frames(22, np.square),
        lambda loop: np.concatenate(loop.envelopes),
        lambda loop: [loop.norm(), loop.max_modulus(), loop.dot(loop.delayed(0.1))],
        lambda loop: loop.field_powers(),
        lambda loop: loop.with_harmonics({0: loop.harmonic(2), -3: loop.mean_state()}),
        lambda loop: loop.resized((*(n + 4 for n in space), times + 6)),
        lambda loop: loop.resized((*space, 6)),  # leaves the last time rank no frequencies
        lambda loop: loop.resized((*space, 2)).resized((*space, times)),
        lambda loop: loop.moved(element).delayed(0.4).in_phase(),
        lambda loop: loop.velocity(),
        lambda loop: loop.piece(0.4 * loop.period, 22, element).projected(),
        lambda loop: loop.piece(0.4 * loop.period, 3, element),  # fewer intervals than ranks
        lambda loop: np.concatenate([block for _, block in loop.stream()]),
        lambda loop: loop.with_local(by_frequency(by_mode(loop), loop)),
    ]:
        assert_same(method(shared), method(whole))


def test_the_analysis_of_a_loop(orbit):
    _, whole, shared, element = orbit
    for method in [
        invariants,
        lambda loop: invariants(
            loop.resized((*loop.resolution.space, 6)).moved(element).projected()
        ),
        lambda loop: decay.needed(loop, 1e-3),
        lambda loop: least_period.unsteadiness(loop, 0.0),
    ]:
        assert_same(method(shared), method(whole))
    assert symmetry_of(shared, whole.drift) == symmetry_of(whole, whole.drift)


def test_split_loops_are_recognised_as_images_and_as_repeats(world):
    problem = problem_named("cgle")
    smooth, other = (random_loop(problem, seed).resized((16, 24)) for seed in (2, 3))
    image = smooth.moved(Element(np.array([1.0, 2.0]), "reflection")).delayed(0.3)
    assert coincide(smooth.distributed(world), image.distributed(world))
    assert not coincide(smooth.distributed(world), other.distributed(world))
    thrice = smooth.piece(3 * smooth.period, 96, Element(3 * smooth.drift)).distributed(world)
    assert [repeat.turns for repeat in least_period.near_repeats(thrice, 1e-6)] == [3]


def system_answers(problem, loop, direction):
    """The residual, J v, Jᵀ v and the mean Jacobian's image, each as one array on every rank."""
    with System(problem, loop, borders=[conserved_border(direction)]) as system:
        system.linearise(system.start)
        assert_same(system.loop(system.start), loop.projected().gathered())
        vector = system.pack(by_mode(direction), np.ones(system.borders))
        images = [system.residual(system.start), product(system, vector)]
        images.append(product(system, vector, True))
        images.append(system.pack(system.mean_jacobian()(by_mode(direction)), system.extras))
        answers = [
            np.append(loop.with_local(by_frequency(own, loop)).gather(), extras)
            for own, extras in map(system.unpack, images)
        ]
        if not loop.is_steady:  # a steady state's partial block is only an approximation
            answers.append(
                DenseBlock(system, system.mean_jacobian().moduli().round(6), 12).matrix()
            )
        else:
            block = DenseBlock(system)
            assert_same(block.matrix() @ block.gather(vector), block.gather(images[1]))
        return answers


def assert_systems_agree(problem, whole, direction, world):
    shared = whole.distributed(world)
    assert shared.layout.is_split
    found = system_answers(problem, shared, direction.distributed(world))
    for pair in zip(found, system_answers(problem, whole, direction)):
        assert_same(*pair)


def test_the_system_of_an_orbit(orbit, world):
    problem, whole, _, element = orbit
    for loop in (whole, whole.piece(0.4 * whole.period, 10, element)):
        assert_systems_agree(problem, loop, loop.delayed(0.2).projected(), world)


@pytest.mark.parametrize("name, shape", STATES)
def test_the_system_and_the_flow_of_one_state(name, shape, world):
    problem, rng = problem_named(name), np.random.default_rng(0)
    state, tangent = (problem.space.random(rng, shape) for _ in range(2))
    loop = Loop.steady(problem.group, state, rng.normal(size=len(problem.group)))
    assert loop.distributed(world).layout.mesh == (1, 4)
    assert_systems_agree(problem, loop, loop.with_local(tangent[None]), world)

    comms = world, None
    assert_same(*(vector_field(problem, state[None], comm) for comm in comms))
    assert_same(*(Etdrk4(problem, shape, 1e-3, 4e-4, comm=comm).path(state, 2) for comm in comms))
    flows = (Etdrk4(problem, shape, 1e-3, 4e-4, 2, comm=comm) for comm in comms)
    assert_same(*(flow.carry(state, np.array([tangent, state]))[1] for flow in flows))


@pytest.mark.parametrize("mesh", ["4x1", "2x2", "1x4"])
def test_each_rank_holds_its_share_of_the_vectors_and_of_the_grid(mesh, monkeypatch, world):
    monkeypatch.setenv("RPO_MESH", mesh)
    problem = problem_named("kolmogorov")
    whole = random_loop(problem, 0, 32, 16)
    with System(problem, whole) as alone, System(problem, whole.distributed(world)) as shared:
        assert shared.size <= 0.26 * alone.size
        assert shared.nonlinear.partials.size <= 0.3 * alone.nonlinear.partials.size


def test_ranks_that_repeat_a_small_loop_take_the_first_ones_result(monkeypatch, world):
    monkeypatch.delenv("RPO_LARGE")
    whole = random_loop(problem_named("cgle"), 0)
    own = replace(whole, local=whole.local + world.rank, period=1.0 + world.rank)
    agreed = own.distributed(world).agreed()
    assert agreed.period == 1 and np.array_equal(agreed.local, whole.local)
    assert agreed.resized((512, 256)).layout.mesh == (4, 1)  # it is still on all the ranks
    with pytest.raises(TypeError, match="must be gathered"):
        pickle.dumps(agreed)


def test_a_long_reduction_is_sent_in_pieces(monkeypatch, world):
    monkeypatch.setattr(mpi, "MAX_MESSAGE", 7)
    values = np.arange(30.0).reshape(5, 6)
    np.testing.assert_array_equal(rank_group(world).sum(values), 4 * values)
