"""The command line: its output, its run files and its answers to bad input."""

import json
import re
import shlex
import signal
import sys

import pytest
from helpers import ROOT, RPO, launch, listing, run, start

import rpo
from rpo.cli.main import main
from rpo.cli.runfile import read_run_file
from rpo.io.tables.table import read_table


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
        ("solve lorenz --period 1 --guess ONE -o out", "shape"),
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
        ("export CAT -o ONE", "HDF5"),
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


@pytest.mark.parametrize(
    "flags, periods",
    [
        ("--symmetry C(1,2)", [0.0539, 0.1146, 0.1149]),
        ("--symmetry even --symmetry odd", [0.1146]),
        ("--symmetry none", [0.0233, 0.1128]),
        ("--period 0.08 0.113", [0.0875, 0.1128]),
        ("--sort instability --limit 2", [0.1128, 0.054]),
        ("--instability 15 16", [0.1146]),
        ("--unstable-dimension 6", [0.0875]),
        ("--kind equilibrium", []),
    ],
)
def test_list_filters_and_sorts(call, flags, periods):
    assert [
        round(entry["period"], 4) for entry in json.loads(call(f"list CAT --json {flags}")[1])
    ] == periods


def test_compare_floquet_and_census_print_their_figures(call):
    assert (
        "7 of 77 rows match; missing: 2 5 6"
        in call(f"compare CAT {ROOT}/runs/lopez2005_table_a1.csv")[1]
    )
    assert json.loads(call("floquet ONE --count 6 --json")[1])["exponents"][0] == pytest.approx(
        1.8823, abs=1e-4
    )
    assert [
        entry["known"] for entry in json.loads(call("census CAT --period 0 0.2 --bins 2 --json")[1])
    ] == [4, 3]


@pytest.mark.slow
def test_compare_explains_five_rows_by_the_papers_truncation(call, tmp_path):
    ours, table = rpo.Catalogue("ours", create=True), ROOT / "runs" / "lopez2005_table_a1.csv"
    for number in (533, 552, 870, 871, 872):
        ours.add(rpo.published("cgle", number))
    printed = call(f"compare ours {table}")[1]
    gaps = dict(re.findall(r"row (\d+) has a truncation error.*64x64.*agrees to (\S+)", printed))
    assert list(gaps) == ["68", "69", "73", "75", "76"] and max(map(float, gaps.values())) < 6e-6
    shipped = {row.count("id") for row in read_table(ROOT / "runs" / "cgle.csv")}
    assert set(range(1, 78)) - shipped - set(map(int, gaps)) == {77}
    # A row that is wrong by as little as these are off stays unexplained.
    (tmp_path / "wrong.csv").write_text("period,phi,S\n0.37893,1.44860,0.83458\n")
    assert "0 of 1 rows" in call("compare ours wrong.csv --resolution 64 64")[1]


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


@pytest.mark.parametrize("path", sorted((ROOT / "runs").glob("*.toml")), ids=lambda path: path.name)
def test_our_run_files_are_valid(path):
    assert all(step.handler for step in read_run_file(path)[0])


RUN = (
    'problem = "ks"\noutput = "o"\nperiod = [10.5, 20]\n'
    + 'petsc = "-snes_monitor"\n\n[parameters]\nL = 21.5\n'
)


@pytest.mark.parametrize(
    "content",
    [
        RUN.encode(),
        RUN.encode("utf-8-sig"),
        RUN.encode("utf-16"),
        RUN.replace("\n", "\r\n").encode(),
        RUN.replace("period", "Period").encode(),
    ],
)
def test_run_files_as_people_save_them(tmp_path, content):
    (tmp_path / "run.toml").write_bytes(content)
    [step], petsc = read_run_file(tmp_path / "run.toml")
    assert (step.command, step.period, step.parameters, petsc) == (
        "search",
        [10.5, 20],
        [("L", 21.5)],
        ["-snes_monitor"],
    )


@pytest.mark.parametrize(
    "old, new, cause",
    [
        ("period", "periods", "did you mean 'period'"),
        ("21.5", "21,5", "`L = 21,5`"),
        ("10.5", "10,5", "period"),
        ("problem", "My run\nproblem", "`My run`"),
        ('"o"', "[1, 2]", "one value"),
        ("L =", "L\xa0=", "no-break space"),
        ("-snes", "snes", "must be options"),
    ],
)
def test_a_faulty_run_file_is_explained(call, tmp_path, old, new, cause):
    (tmp_path / "run.toml").write_text(RUN.replace(old, new))
    status, _, err = call("run run.toml")
    assert status == 2 and cause in err and "run.toml" in err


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
