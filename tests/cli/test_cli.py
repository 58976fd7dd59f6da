"""The command line: its output, its run files and its answers to bad input."""

import json
import shlex
import signal
import sys

import pytest
from helpers import ROOT, RPO, launch, listing, run, start

import rpo
from rpo.cli.main import main


@pytest.fixture
def call(capsys, tmp_path, monkeypatch, cgle_catalogue, orbit14):
    """Run a command in this process, which is much quicker. CAT and ONE stand for paths."""
    monkeypatch.chdir(tmp_path)
    handler, paths = (
        signal.getsignal(signal.SIGINT),
        {"CAT": cgle_catalogue.path, "ONE": orbit14.file},
    )

    def call(line):
        status = main([str(paths.get(word, word)) for word in shlex.split(line)])
        return status, *capsys.readouterr()

    yield call
    signal.signal(signal.SIGINT, handler)


@pytest.mark.parametrize(
    "line, cause",
    [
        ("serch cgle -o out", "did you mean 'search'"),
        ("search cgl -o out", "did you mean 'cgle'"),
        ("search cgle -p Nu=1 -o out", "did you mean 'nu'"),
        ("search cgle -p R=nan -o out", "finite"),
        ("search cgle -p R -o out", "NAME=NUMBER"),
        ("search ks -p L=0 -o out", "not all positive"),
        ("search cgle --period 0.4 0.1 -o out", "reversed"),
        ("search cgle --period 0.1 inf -o out", "finite"),
        ("search cgle --period 1 1e6 -o out", "GB"),
        ("search cgle --count 0 -o out", "at least 1"),
        ("search cgle --minutes -1 -o out", "positive"),
        ("search cgle --solver krilov -o out", "did you mean 'krylov'"),
        ("search cgle --discrete mirror -o out", "reflection"),
        ("search cgle --subspace even --subspace odd -o out", "only zero"),
        ("search ks --subspace even -o out", "keeps even states even"),
        ("search cgle --group-size 2 -o out", "does not divide"),
        ("search cgle -o ONE", "is a file"),
        ("search cgle", "-o"),
        ("search missing.py -o out", "does not exist"),
        ("solve cgle --period 0.1 --drift 1 -o out", "2 numbers (phi, S)"),
        ("solve cgle --period 0.1 --drift 1 nan -o out", "finite"),
        ("solve cgle -o out", "needs its period"),
        ("solve lorenz --period 1 --guess ONE -o out", "not like those of lorenz"),
        ("refine ONE --resolution 64 -o out", "Nx Nt"),
        ("refine ONE --resolution 63 64 -o out", "even"),
        ("refine ONE --resolution 1000000 1000000 -o out", "GB"),
        ("refine ONE --resolution 1024 512 --solver dense -o out", "--solver krylov"),
        ("refine ONE --problem ks -o out", "unknown parameter"),
        ("list nowhere", "does not exist"),
        ("list CAT --period 2 1", "reversed"),
        ("verify .", "nothing to verify"),
        ("average .", "nothing to average"),
        ("import cgle nowhere.csv -o out", "cannot read"),
        ("import cgle ONE -o out", "UTF-8"),
        ("export CAT -o ONE", "a table is CSV"),
        ("continue ONE --parameter r2 --to 3 -o out", "did you mean 'R'"),
        ("continue ONE --parameter R --to inf -o out", "finite"),
        ("continue ONE --parameter R --to 17 --switch -o out", "no bifurcation point"),
        ("continue CAT --parameter R --to 17 -o out", "name a file"),
        ("plot ONE -o out.jpg", ".png"),
        ("plot ONE --view spectrum -o out.png", "did you mean 'spectra'"),
        ("plot ONE --view projection --modes 1 500 -o out.png", "no mode"),
        ("lyapunov lorenz --time 0", "positive"),
        ("run nowhere.toml", "cannot read"),
    ],
)
def test_bad_input_gets_one_line_and_harms_nothing(call, tmp_path, orbit14, line, cause):
    before = orbit14.file.read_bytes()
    status, out, err = call(line)
    assert (status, out, len(err.splitlines())) == (2, "", 1) and cause in err
    assert not list(tmp_path.iterdir()) and orbit14.file.read_bytes() == before


@pytest.mark.parametrize(
    "body, cause",
    [
        ("q = rpo.real_feilds('q')", "real_feilds"),
        ("return (", "was never closed"),
        ("q = math.sqrt(k)", "SymPy"),
    ],
)
def test_a_mistake_in_a_problem_file_shows_the_users_line(call, tmp_path, body, cause):
    (tmp_path / "mine.py").write_text(f"import math, rpo\ndef mine(k=1):\n    {body}\n")
    status, _, err = call("check mine.py")
    assert status == 2 and "mine.py:3" in err and body in err and cause in err


def test_json_keeps_its_keys(orbit14):
    [entry] = listing(orbit14.file, "--state")
    assert (entry["file"], entry["problem"], entry["kind"], entry["discrete"]) == (
        str(orbit14.file),
        "cgle",
        "orbit",
        None,
    )
    assert entry["parameters"] == {"R": 16, "nu": -7, "mu": 5} and entry["residual"] < 1e-9
    assert (entry["period"], entry["drift"][0]) == pytest.approx((0.11282, 2.60639), abs=1e-5)
    assert entry["unstable_dimension"] == 4 and entry["exponents"] == sorted(
        entry["exponents"], reverse=True
    )
    assert len(entry["state"]["real"]) == len(entry["state"]["imag"]) == entry["resolution"][0]


def test_floquet_prints_its_figures(call):
    exponents = json.loads(call("floquet ONE --count 6 --json")[1])["exponents"]
    assert exponents[0] == pytest.approx(1.8823, abs=1e-4)


def test_help_and_version_are_printed_by_one_rank():
    assert run("--version", ranks=2).stdout == f"rpo {rpo.__version__}\n"


def test_light_commands_start_neither_petsc_nor_mpi(cgle_catalogue):
    for arguments in (["--help"], ["list", cgle_catalogue.path]):
        imported = launch([sys.executable, "-X", "importtime", *RPO[1:], *arguments]).stderr
        assert "rpo.cli.parser" in imported and not any(
            name in imported for name in ("petsc4py", "mpi4py.MPI", "sympy")
        )


@pytest.mark.parametrize("command", ["list", "verify"])
def test_a_closed_pipe_ends_quietly(cgle_catalogue, command):
    process = start(command, cgle_catalogue.path)
    process.stdout.close()
    assert (process.stderr.read(), process.wait()) == ("", 0)


@pytest.mark.slow
def test_the_demo(tmp_path):
    done = run("run", ROOT / "runs" / "demo.toml", cwd=tmp_path)
    assert (
        len(listing(tmp_path / "out" / "demo", "--kind", "orbit")) >= 5
        and "lambda_1" in done.stdout
    )
    assert (tmp_path / "out" / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_the_doctor_on_a_sound_and_on_a_sick_installation(tmp_path):
    assert "matches" in run("doctor").stdout
    # Another MPI's launcher does just this: it starts copies that never meet.
    (tmp_path / "mpirun").write_text('#!/bin/sh\nshift 2\n"$@"\n"$@"\n')
    (tmp_path / "mpirun").chmod(0o755)
    report = run(
        "doctor",
        status=1,
        PATH=f"{tmp_path}:/usr/bin:/bin",
        OPENBLAS_NUM_THREADS="8",
        CC="no-such-cc",
    ).stdout
    assert "does not match" in report and "too many threads" in report and "no C compiler" in report
