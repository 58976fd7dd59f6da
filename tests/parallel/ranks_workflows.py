"""On two ranks or more: each public function gives what it gives on one rank.

The ranks differ in their clocks and in their rounding, so a decision that is not shared would hang.
"""

import itertools
import resource
import shutil
import time

import h5py
import numpy as np
import pytest
import sympy
from helpers import command
from mpi4py import MPI

import rpo
from rpo.convergence import memory
from rpo.convergence.stored import refinement
from rpo.core.deadline import Deadline
from rpo.io.catalogue.writer import CatalogueWriter
from rpo.io.hdf5.checkpoint import Checkpoint
from rpo.parallel import job as jobs
from rpo.parallel.job import on_leader

WORLD, ALONE = MPI.COMM_WORLD, MPI.COMM_SELF
slow = pytest.mark.slow


def assert_agree(shared, alone):
    assert shared.verified and shared.resolution == alone.resolution
    assert (shared.period, *shared.drift) == pytest.approx((alone.period, *alone.drift), abs=1e-9)
    np.testing.assert_allclose(shared.coefficients, alone.coefficients, atol=1e-8)
    np.testing.assert_allclose(shared.invariants, alone.invariants, atol=1e-9)
    np.testing.assert_allclose(shared.spectrum.exponents, alone.spectrum.exponents, atol=1e-5)
    assert shared.averages == pytest.approx(alone.averages, abs=1e-9)
    assert shared.symmetry.labels == alone.symmetry.labels
    assert shared.symmetry.closes_after == alone.symmetry.closes_after
    numbers = shared.period, shared.closure, shared.spectrum.exponents.tobytes()
    assert len(set(WORLD.allgather(numbers))) == 1


def orbits_in(folder):
    return [solution for solution in rpo.Catalogue(folder) if solution.kind == "orbit"]


def test_a_split_orbit_replaces_its_coarser_copy_and_verifies(folder, stored, split, gathers):
    orbit = stored("ks-T10")
    on_leader(WORLD, lambda: shutil.copy(orbit.file, folder))
    refined = rpo.refine(folder, folder, resolution=(70, 62))
    assert rpo.verify(refined.file, comm=WORLD)
    assert not gathers, "".join(gathers[0])
    assert [solution.file for solution in rpo.Catalogue(folder)] == [refined.file]
    assert_agree(refined, rpo.refine(orbit, resolution=(70, 62), comm=ALONE))


@pytest.mark.parametrize("name, resolution", [("ks-T16", None), ("lorenz-T1", (130,))])
def test_a_result_that_is_not_stored_is_whole_on_each_rank(stored, either_layout, name, resolution):
    orbit = stored(name)
    refined = rpo.refine(orbit, resolution=resolution)
    assert_agree(refined, rpo.refine(orbit, resolution=resolution, comm=ALONE))


def test_the_spectrum_of_an_orbit(stored, either_layout):
    shared, alone = (rpo.floquet(stored("ks-T16"), 9, comm=comm) for comm in (WORLD, ALONE))
    np.testing.assert_allclose(shared.exponents, alone.exponents, atol=1e-5)
    assert len(set(WORLD.allgather(shared.exponents.tobytes()))) == 1


@slow
@pytest.mark.parametrize("form", ["state.npy", "even.npy", "uneven.npz", "uneven.h5", "solution"])
def test_a_guess_of_each_form(folder, stored, either_layout, form):
    orbit = stored("ks-T16")
    times = np.linspace(0, 1.05, 80) ** 1.2 * orbit.period

    def write():
        np.save(folder / "state.npy", orbit.state())
        np.save(folder / "even.npy", orbit.state(np.linspace(0, orbit.period, 60)).T)
        np.savez(folder / "uneven.npz", t=times, u=orbit.state(times))
        with h5py.File(folder / "uneven.h5", "w") as file:
            file.update(t=times, u=orbit.state(times))

    on_leader(WORLD, write)
    guess = orbit.file if form == "solution" else folder / form
    found = rpo.solve("ks", folder / "out", period=16.315, guess=guess)
    assert found.verified and found.period == pytest.approx(orbit.period, abs=1e-7)


def test_a_failed_solve_raises_on_every_rank(folder, stored, either_layout):
    with pytest.raises(rpo.NotFound):  # no orbit is nearly so short
        rpo.solve("ks", folder, period=1.0, guess=stored("ks-T16").state())


def test_a_slow_rank_may_find_nothing_later_than_the_others(monkeypatch):
    monkeypatch.setattr(jobs, "PATIENCE_SECONDS", 0.0)
    with pytest.raises(rpo.NotFound), jobs.job():
        time.sleep(0.1 * WORLD.rank)
        raise rpo.NotFound


def test_a_refinement_resumes_on_another_number_of_ranks(
    folder, stored, split, monkeypatch, caplog
):
    orbit, save = stored("ks-T16"), Checkpoint.save

    def save_and_stop(checkpoint, iterate):
        save(checkpoint, iterate)
        raise KeyboardInterrupt

    monkeypatch.setattr(refinement, "CHECKPOINT_FROM", 0)
    coarse = rpo.refine(orbit, resolution=(32, 24))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "save", save_and_stop)
        rpo.refine(coarse, folder, resolution=(70, 62))
    caplog.set_level("INFO", "rpo")
    resumed = on_leader(WORLD, lambda: rpo.refine(coarse, folder, resolution=(70, 62), comm=ALONE))
    assert resumed.period == pytest.approx(orbit.period, abs=1e-7)
    assert WORLD.bcast("resuming" in caplog.text)


def test_a_full_disk_fails_on_every_rank_and_leaves_nothing(folder, stored, split):
    orbit, limits = stored("ks-T10"), resource.getrlimit(resource.RLIMIT_FSIZE)
    with jobs.job() as comm:
        catalogue = CatalogueWriter.open(folder, comm)
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
        try:
            with pytest.raises(OSError, match="File too large"):
                catalogue.add(orbit)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not [path for path in folder.rglob("*") if path.is_file() and path.stat().st_size]


def test_damage_that_one_rank_reads_is_reported_on_all(folder, stored, split):
    orbit = stored("ks-T10")
    wide = orbit.load_loop().resized((2560, 32))

    def store_and_damage():
        path = rpo.Catalogue(folder).add(orbit.with_loop(wide))[0].file
        with h5py.File(path) as file:
            place = file["coefficients"].id.get_chunk_info(0).byte_offset
        with path.open("r+b") as file:
            file.seek(place + 100)
            file.write(b"damage")
        return path

    with pytest.raises(rpo.InputError, match="damaged"):
        rpo.refine(on_leader(WORLD, store_and_damage))


def test_a_function_never_waits_for_ranks_outside_its_communicator(folder, stored):
    team = WORLD.Split(0 if WORLD.rank else MPI.UNDEFINED)
    if WORLD.rank:
        orbit = rpo.refine(stored("lorenz-T1"), folder, resolution=(130,), comm=team)
        assert rpo.floquet(orbit, comm=team).exponents[0] == pytest.approx(0.99465, abs=1e-4)
        team.Free()
    WORLD.Barrier()


# Searching


@pytest.mark.parametrize("group_size", [1, WORLD.size])
def test_a_search_by_single_ranks_and_by_a_group(folder, group_size):
    found = rpo.search("cgle", folder, period=(0.02, 0.15), count=3, group_size=group_size)
    assert len(found) == len(orbits_in(folder)) == 3
    assert all(rpo.verify(orbit, comm=WORLD) for orbit in found)


@slow
def test_a_group_splits_the_orbits_that_it_finds_and_knows_them_again(folder, split):
    for count in (1, 3):
        rpo.search("ks", folder, period=(14, 35), count=count, group_size=WORLD.size)
    orbits = orbits_in(folder)
    assert len({round(orbit.period, 4) for orbit in orbits}) == 3
    assert all(rpo.verify(orbit, comm=WORLD) for orbit in orbits)


def test_the_memory_guard_counts_ranks_that_search_apart(folder, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 10**8)
    gigabytes = []
    for comm in (ALONE, WORLD):
        with pytest.raises(rpo.InputError, match="needs about") as refusal:
            rpo.search("cgle", folder, period=(1, 1e6), comm=comm)
        gigabytes.append(float(str(refusal.value).split("about ")[1].split()[0].replace(",", "")))
    assert gigabytes[1] == pytest.approx(WORLD.size * gigabytes[0], rel=0.01)


def test_a_group_stops_together_when_time_is_up(folder):
    with pytest.raises(rpo.NotFound):  # the shortest orbit has T=10.25
        rpo.search("ks", folder, period=(3, 6), minutes=0.02, group_size=WORLD.size)


@slow
def test_each_rank_searches_for_a_period_and_all_finish_the_orbit(folder, split):
    found = rpo.solve("ks", folder, period=16.3148, drift=[2.8634])
    assert found.verified and found.period == pytest.approx(16.314805, abs=1e-5)


# Two space dimensions


def brusselator(b=1.9):
    x = rpo.coordinates("x")
    u, v = rpo.real_fields("u v", x)
    rates = {u: 1 - (b + 1) * u + u**2 * v + u.diff(x, 2), v: b * u - u**2 * v + v.diff(x, 2)}
    return rpo.Equation(rates, domain={x: 3}, symmetries={"S": rpo.Translation(x)})


def rossler(c=2.8, axes: int = 1):
    """With diffusion, and a forcing that keeps it from being uniform."""
    xs = sympy.flatten([rpo.coordinates(" ".join("xy"[:axes]))])
    u, v, w = rpo.real_fields("u v w", *xs)
    rates = {u: -v - w + 0.01 * sympy.cos(sum(xs)), v: u + 0.2 * v, w: 0.2 + w * (u - c)}
    rates = {field: rate + rpo.laplacian(field) for field, rate in rates.items()}
    return rpo.Equation(rates, domain=dict.fromkeys(xs, 2 * sympy.pi))


def rossler_orbit(stored, axes, output=None, comm=None):
    plain = rpo.solve(rpo.Problem("rossler", c=2.8), guess=stored("rossler-T5.7698"), comm=ALONE)
    path = np.multiply.outer(plain.state(np.linspace(0, plain.period, 50)), np.ones([8] * axes))
    return rpo.solve(rpo.Problem(rossler, axes=axes), output, period=5.768, guess=path, comm=comm)


@slow
@pytest.mark.parametrize("mesh", [f"{WORLD.size}x1", f"1x{WORLD.size}"])
def test_an_orbit_in_a_plane_split_in_time_or_in_space(stored, split, monkeypatch, mesh):
    monkeypatch.setenv("RPO_MESH", mesh)
    shared, alone = (rossler_orbit(stored, 2, comm=comm) for comm in (WORLD, ALONE))
    assert shared.verified and shared.period == pytest.approx(alone.period, abs=1e-9)
    np.testing.assert_allclose(shared.spectrum.exponents, alone.spectrum.exponents, atol=1e-4)


@slow
def test_a_steady_state_is_solved_and_followed_on_slabs(folder, split):
    x, z = np.meshgrid(2 * np.pi * np.arange(16) / 16, np.pi * (np.arange(12) + 0.5) / 12)
    rolls = [-30 * np.sin(x) * np.sin(z), 0.25 * np.cos(x) * np.sin(z) - 0.1 * np.sin(2 * z)]
    problem, guess = rpo.Problem("convection", Ra=900), np.swapaxes(rolls, 1, 2)
    shared, alone = (
        rpo.solve(problem, guess=guess, kind="equilibrium", comm=comm) for comm in (WORLD, ALONE)
    )
    assert shared.verified and shared.averages["Nu"] > 1.1  # it is not mere conduction
    assert shared.averages == pytest.approx(alone.averages, abs=1e-9)
    np.testing.assert_allclose(shared.spectrum.exponents, alone.spectrum.exponents, atol=1e-7)
    shared, alone = (list(rpo.follow(alone, "Ra", 920, comm=comm))[-1] for comm in (WORLD, ALONE))
    assert shared.averages == pytest.approx(alone.averages, abs=1e-8)


def test_more_ranks_than_a_loop_can_use(split):
    wave = rpo.solve("cgle", guess=[3.9] * 8, kind="relative equilibrium")
    assert rpo.refine(wave, resolution=[4]).drift[0] == pytest.approx(80, abs=1e-9)


# Continuation


def followed(start, parameter, to, output, **options):
    """A whole branch, and its last point."""
    branch = rpo.follow(start, parameter, to, output, max_step=0.1, **options)
    return branch, list(branch)[-1]


@slow
def test_a_branch_of_orbits_resumes_and_is_never_gathered(folder, stored, either_layout, gathers):
    orbit = stored("ks-T10")
    last = followed(orbit, "L", 22.02, folder)[1]
    assert followed(orbit, "L", 22.02, folder)[1].file == last.file
    assert not gathers, "".join(gathers[0])
    alone = followed(orbit, "L", 22.02, None, comm=ALONE)[1]
    assert last.period == pytest.approx(alone.period, abs=1e-8)
    np.testing.assert_allclose(last.spectrum.exponents[:6], alone.spectrum.exponents[:6], atol=1e-5)


@slow
def test_a_branch_from_a_hopf_point_and_back(folder, either_layout):
    rest = rpo.solve(brusselator, guess=np.outer([1, 1.9], np.ones(8)), kind="equilibrium")
    [point] = followed(rest, "b", 2.1, folder / "rest")[0].bifurcations
    cycle = followed(point, "b", 2.002, folder / "cycle", switch=True)[1]
    assert cycle.period == pytest.approx(2 * np.pi, rel=1e-3)
    assert followed(cycle, "b", 1.9, folder / "back")[0].ending == "shrank to an equilibrium at b=2"


@slow
def test_a_branch_from_a_period_doubling_and_back(folder, stored, split):
    start = rossler_orbit(stored, 1, folder / "start")
    [point] = followed(start, "c", 2.85, folder / "single")[0].bifurcations
    assert point.parameters["c"] == pytest.approx(2.832445, abs=2e-3)  # that of the ODE
    double = followed(point, "c", point.parameters["c"] + 2e-3, folder / "double", switch=True)[1]
    assert double.period == pytest.approx(2 * point.period, rel=1e-3)
    assert followed(double, "c", 2.8, folder / "merge")[0].ending.startswith("merged with a repeat")


# Commands that deal whole solutions or trajectories to the ranks


def test_import_and_verify(folder, stored):
    table = folder / "table.csv"
    on_leader(WORLD, lambda: rpo.export_table([stored("lorenz-T1"), stored("lorenz-T2")], table))
    command(["import", "lorenz", table, "-o", folder / "out"])
    assert "2 of 2 verified" in WORLD.bcast(command(["verify", folder / "out"]))


def test_lyapunov_exponents_are_the_same_on_every_rank():
    exponents = rpo.lyapunov("lorenz", time=30).exponents
    assert exponents.sum() == pytest.approx(-41 / 3, rel=1e-3)  # the trace of the Jacobian
    assert len(set(WORLD.allgather(exponents.tobytes()))) == 1


# Time limits


LIMITED = {
    "refine": lambda orbit, _: rpo.refine(orbit, resolution=(70, 62), minutes=1),
    "solve": lambda orbit, out: rpo.solve("ks", out, period=16.3, guess=orbit.state(), minutes=1),
    "search": lambda _, out: rpo.search(
        "cgle", out, period=(0.02, 0.15), count=1, minutes=1, group_size=WORLD.size
    ),
}


def running_out_after(readings):
    """A `Deadline.remaining` by which every limit passes once it has been read so many times."""
    count = itertools.count()

    def remaining(deadline):
        return np.inf if deadline.moment == np.inf else 60.0 if next(count) < readings else -60.0

    return property(remaining)


@slow
@pytest.mark.parametrize("name", LIMITED)
def test_time_may_run_out_on_one_rank_first(folder, stored, either_layout, monkeypatch, name):
    """A search goes by its leader's clock. The other functions stop when any rank's runs out."""
    monkeypatch.setattr(jobs, "NOT_FOUND_PATIENCE_SECONDS", np.inf)
    for readings, rank in itertools.product((0, 5, 100), range(1 if name == "search" else 2)):
        own = readings if WORLD.rank == rank else np.inf
        monkeypatch.setattr(Deadline, "remaining", running_out_after(own))
        try:
            ending = type(LIMITED[name](stored("ks-T16"), folder / f"{readings}-{rank}"))
        except rpo.NotFound as error:
            ending = error.reason
        assert len(set(WORLD.allgather(ending))) == 1
