"""`--guess` reads a trajectory as NumPy, MATLAB, spreadsheets and people save it."""

import h5py
import language
import numpy as np
import pytest
from scipy.io import savemat

import rpo
from rpo.convergence.context import Context
from rpo.convergence.initial.trajectory import trajectory_in
from rpo.io.trajectory.arrays import read_guess
from rpo.orbits.target import Target


def states_in(problem, path, period):
    return trajectory_in(Context(problem), read_guess(path), Target(period, None)).path.local


def text(path, table, header="", delimiter=",", **options):
    np.savetxt(path, table, "%.12g", delimiter, header=header, **{"comments": ""} | options)


def respelled(path, table, *pairs, encoding="utf-8", **options):
    text(path, table, **options)
    content = path.read_text()
    for old, new in pairs:
        content = content.replace(old, new)
    path.write_bytes(content.encode(encoding))


def matlab_73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.update({name: np.atleast_2d(array).T for name, array in variables.items()})
        file["note"] = np.frombuffer("a note of mine".encode("utf-16-le"), np.uint16)[:, None]
        file["note"].attrs["MATLAB_class"] = np.bytes_("char")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def dedalus(path, t, z):
    with h5py.File(path, "w") as file:
        file.update({"tasks/u": z, "scales/sim_time": t, "scales/iteration": np.arange(len(t))})
        file["scales/x_hash_0f3a"] = np.arange(z.shape[1]) * 22 / z.shape[1]


def timed(t, z):
    return np.column_stack([t, z])


FOR_ANY = {
    "a.npy": lambda p, t, z: np.save(p, z),
    "turned.npy": lambda p, t, z: np.save(p, z.T),
    "timed.npy": lambda p, t, z: np.save(p, timed(t, z)),
    "unnamed.npz": lambda p, t, z: np.savez_compressed(p, z),
    "solve_ivp.npz": lambda p, t, z: np.savez(p, t=t, sol=z.T, L=22),
    "ode45.mat": lambda p, t, z: savemat(p, {"t": t[:, None], "states": z, "note": "mine"}),
    "turned.mat": lambda p, t, z: savemat(p, {"U": z.T, "T": t[-1]}),
    "version4.mat": lambda p, t, z: savemat(p, {"U": z}, format="4"),
    "version73.mat": lambda p, t, z: matlab_73(p, t=t, U=z),
    "struct.mat": lambda p, t, z: savemat(p, {"run": {"t": t, "U": z}, "start": z[0]}),
    "sol.mat": lambda p, t, z: savemat(p, {"sol": {"solver": "ode45", "x": t, "y": z.T}}),
    "extras.npz": lambda p, t, z: np.savez(p, U=z, T=t[-1:], params=np.ones(3), info={"a": 1}),
    "literal.txt": lambda p, t, z: p.write_text(f"guess = {z.tolist()}"),
    "counted.dat": lambda p, t, z: text(p, z, f"{len(z)} {len(z.T)}", " "),
    "restarted.csv": lambda p, t, z: text(p, timed(t, z)[np.r_[:20, 19:41]]),
    "backwards.csv": lambda p, t, z: text(p, timed(t, z)[::-1]),
    "plain.csv": lambda p, t, z: text(p, z),
    "turned.csv": lambda p, t, z: text(p, z.T),
    "timed.dat": lambda p, t, z: text(p, timed(t + 50, z), "my run", "  ", comments="# "),
    "turned and timed.txt": lambda p, t, z: text(p, timed(t, z).T, delimiter="\t"),
    "german.csv": lambda p, t, z: respelled(p, timed(t, z), (",", ";"), (".", ",")),
    "windows.csv": lambda p, t, z: respelled(p, z, ("\n", "\r\n"), encoding="utf-16"),
}
FOR_ODE = {
    "header.csv": lambda p, t, z: text(p, timed(t, z), "Time (s),X,Y,Z"),
    "shuffled.csv": lambda p, t, z: text(p, timed(z[:, ::-1], t), "My orbit\n\nz,y,x,t"),
    "units.csv": lambda p, t, z: text(p, timed(t, z[:, ::-1]), "t,z,y,x\ns,K,m,kg"),
    "pandas.csv": lambda p, t, z: text(p, timed(np.arange(len(z)), z), ",a,b,c"),
    "numbered.csv": lambda p, t, z: text(p, z, "0,1,2"),
    "remarks.csv": lambda p, t, z: respelled(p, z, ("\n", ",checked\n"), header="x,y,z"),
    "comment.txt": lambda p, t, z: text(p, z[:, ::-1], "z y x", " ", comments="% "),
    "columns.txt": lambda p, t, z: text(
        p, timed(t, z[:, ::-1]), "columns: t (s), z, y, x\nmade on Monday", " ", comments="# "
    ),
    "records.npy": lambda p, t, z: np.save(p, np.rec.fromarrays([t, *z.T[::-1]], names="t,z,y,x")),
    "fields.npz": lambda p, t, z: np.savez(p, t=t, x=z[:, 0], y=z[:, 1], z=z[:, 2]),
}
FOR_PDE = {
    "dedalus.h5": dedalus,
    "reversed.csv": lambda p, t, z: text(
        p, timed(t, z)[:, ::-1], ",".join([*(f"u{j}" for j in range(len(z.T))[::-1]), "t"])
    ),
    "grid.mat": lambda p, t, z: savemat(
        p, {"x": np.linspace(0, 22, z.shape[1] + 1), "t": t, "u": timed(z, z[:, 0]).T}
    ),
    "labelled.csv": lambda p, t, z: text(
        p, timed(t, z), ",".join(["t", *map(str, range(len(z.T)))])
    ),
    "margins.csv": lambda p, t, z: text(
        p, timed([0, *t], np.vstack([np.arange(z.shape[1]) * 22 / z.shape[1], z]))
    ),
}


@pytest.mark.parametrize(
    "name, form",
    [
        *(("lorenz_orbit", form) for form in FOR_ANY | FOR_ODE),
        *(("ks_orbit", form) for form in FOR_ANY | FOR_PDE),
    ],
)
def test_each_form_gives_the_same_states(tmp_path, request, name, form):
    orbit = request.getfixturevalue(name)
    problem, times = rpo.Problem(orbit.problem), np.linspace(0, orbit.period, 41)
    (FOR_ANY | FOR_ODE | FOR_PDE)[form](tmp_path / form, times, orbit.state(times))
    states = states_in(problem, tmp_path / form, round(orbit.period, 2))
    values = problem.space.values(states).reshape(41, -1)
    np.testing.assert_allclose(values, orbit.state(times), atol=1e-9)


def test_uneven_times_beyond_one_period_lead_to_the_orbit(tmp_path, lorenz_orbit):
    times = np.sort(np.random.default_rng(0).uniform(0, 4, 400))
    text(tmp_path / "long.csv", timed(times, lorenz_orbit.state(times)))
    found = rpo.solve("lorenz", period=1.56, guess=tmp_path / "long.csv")
    assert found.period == pytest.approx(lorenz_orbit.period, abs=1e-9)


def test_the_times_of_a_forced_trajectory_give_its_phase(tmp_path):
    orbit = rpo.solve(language.driven_pendulum, period=9.42478, guess=[-0.05, 0.76])
    times = 4 + orbit.period * np.linspace(0, 1, 200) ** 1.2
    values = orbit.state(times)
    values[:, 0] %= 2 * np.pi
    text(tmp_path / "swing.csv", timed(times, values))
    found = rpo.solve(language.driven_pendulum, period=9.42478, guess=tmp_path / "swing.csv")
    assert np.exp(1j * found.state()) == pytest.approx(np.exp(1j * orbit.state()), abs=1e-7)


def test_a_noisy_square_table_of_complex_numbers_is_turned_by_its_equation(tmp_path, orbit14):
    values = orbit14.state(np.linspace(0, orbit14.period, len(orbit14.state())))
    values += 0.05 * np.random.default_rng(0).normal(size=values.shape)
    np.savetxt(tmp_path / "A.txt", values.T)
    found = rpo.solve("cgle", period=0.11, guess=tmp_path / "A.txt")
    assert found.period == pytest.approx(orbit14.period, abs=1e-9)


@pytest.mark.parametrize(
    "content",
    [
        *("1.5 -2 3D1", "1.5\n-2\n30\n", "x,y,z\n1.5,-2,30", "z;30\nx;1,5\ny;\u22122"),
        *("0,1.5,-2,30", "[1.5, -2, 30]", "x0 = [1.5; -2; 30];", "array([ 1.5, -2. ,\n 30. ])"),
        "3\n1.5 -2 30",
    ],
)
def test_one_state_as_a_row_or_as_a_column(tmp_path, content):
    (tmp_path / "state.txt").write_text(content, "utf-8")
    states = states_in(rpo.Problem("lorenz"), tmp_path / "state.txt", 1.5)
    assert states.tolist() == [[1.5, -2, 30]]


@pytest.mark.parametrize(
    "form", ["({:.12E},{:.12E})", "( {:.12f}, {:.12f})", "{} + {}im", "{}+{}i"]
)
def test_complex_numbers_of_fortran_julia_and_matlab(tmp_path, orbit14, form):
    cells = [form.format(z.real, z.imag).replace("+ -", "- ") for z in orbit14.state().tolist()]
    (tmp_path / "A.txt").write_text("\n".join(cells))
    problem = rpo.Problem("cgle")
    values = problem.space.values(states_in(problem, tmp_path / "A.txt", 0.11))
    np.testing.assert_allclose(values.ravel(), orbit14.state(), atol=1e-10)


@pytest.mark.parametrize("name", ["orbit14", "ks_orbit"])
def test_times_from_0_to_1_are_fractions_of_the_period(tmp_path, request, name):
    orbit, fractions = request.getfixturevalue(name), np.linspace(0, 1, 101)
    problem, values = rpo.Problem(orbit.problem), orbit.state(fractions * orbit.period)
    np.savez(tmp_path / "scaled.npz", t=fractions, u=values)
    states = states_in(problem, tmp_path / "scaled.npz", orbit.period)
    np.testing.assert_allclose(problem.space.values(states)[:, 0], values, atol=1e-9)


def test_a_state_is_told_from_its_period_and_parameters(tmp_path, lorenz_orbit):
    np.savez(tmp_path / "a.npz", u0=lorenz_orbit.state(), T=1.5587, params=[10, 28, 8 / 3], rho=28)
    found = rpo.solve("lorenz", guess=tmp_path / "a.npz")
    assert found.period == pytest.approx(lorenz_orbit.period, abs=1e-9)


def test_one_line_says_what_was_read(tmp_path, lorenz_orbit, caplog):
    times = np.linspace(0, 4, 201)
    np.savez(tmp_path / "run.npz", time=times, sol=lorenz_orbit.state(times).T)
    with caplog.at_level("INFO", "rpo"):
        states_in(rpo.Problem("lorenz"), tmp_path / "run.npz", 1.56)
    assert caplog.messages == [
        f"read {tmp_path / 'run.npz'}: the array 'sol', transposed, as 201 states of x, y, z, "
        "at t=0 to 4 from 'time'; those up to 1.56 are used"
    ]


NOISE, TIMES = np.random.default_rng(0).normal(size=(20, 16)), np.linspace(0, 5, 20)
FAULTY = {
    "noise.csv": ("ks", lambda p: text(p, NOISE), "20 or 16 times.*named t"),
    "two.npz": ("ks", lambda p: np.savez(p, a=NOISE, b=NOISE), "one named 'trajectory'.*a, b"),
    "short.csv": ("lorenz", lambda p: text(p, timed(TIMES, NOISE[:, :3])), "span 5.*period 16"),
    "wide.csv": ("lorenz", lambda p: text(p, NOISE[:, :5]), r"\(times, 3\), not \(20, 5\)"),
    "names.csv": ("lorenz", lambda p: text(p, NOISE[:, :3], "y,x,w"), "are y, x, w, but"),
    "ragged.csv": ("lorenz", lambda p: p.write_text("1,2,3\n1,2,3\n1,2,5,3"), "line 3: 4 numbers"),
    "word.csv": ("lorenz", lambda p: p.write_text("1,2,3\n1,two,3"), "line 2: 'two'"),
    "error.csv": ("lorenz", lambda p: p.write_text("#DIV/0!,2,3\n1,2,3"), "line 1: '#DIV/0!'"),
    "lost.csv": ("lorenz", lambda p: p.write_text("t,x,y,z\n0,2,3,"), "3 numbers under 4"),
    "hole.csv": ("lorenz", lambda p: p.write_text("1,nan,3"), "finite"),
    "empty.csv": ("lorenz", lambda p: p.write_text("x,y,z\n"), "no numbers"),
    "cut.mat": ("lorenz", lambda p: p.write_bytes(b"MATLAB 5.0 MAT"), "no readable"),
    "objects.npz": ("lorenz", lambda p: np.savez(p, np.array([{}])), "no readable"),
}


@pytest.mark.parametrize("form", FAULTY)
def test_an_ambiguous_or_faulty_file_is_explained(tmp_path, form):
    problem, write, message = FAULTY[form]
    write(tmp_path / form)
    with pytest.raises(rpo.InputError, match=message):
        rpo.solve(problem, period=16, guess=tmp_path / form)
