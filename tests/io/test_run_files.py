"""Run files: command lines in TOML."""

from pathlib import Path

import pytest
from helpers import ROOT

import rpo
from rpo.cli.runfile import read_run_file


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
        ('"o"', '""', "`output` is empty"),
        ('"o"', "true", "numbers or text"),
        ("-snes", "snes", "must be options"),
    ],
)
def test_a_faulty_run_file_is_explained(tmp_path, old, new, cause):
    (tmp_path / "run.toml").write_text(RUN.replace(old, new))
    with pytest.raises(rpo.InputError) as error:
        read_run_file(tmp_path / "run.toml")
    assert cause in str(error.value) and "run.toml" in str(error.value)


@pytest.mark.parametrize(
    "written, meant",
    [('"~/x"', Path.home() / "x"), ("2024", "2024"), ("1.10", "1.10"), ('"a~b"', "a~b")],
)
def test_a_path_means_what_it_would_in_a_shell(tmp_path, written, meant):
    (tmp_path / "run.toml").write_text(f'command = "merge"\npaths = {written}\noutput = {written}')
    [step], _ = read_run_file(tmp_path / "run.toml")
    assert Path(step.output) == Path(step.paths[0]) == Path(meant)


def test_numbers_may_be_negative_or_have_exponents(tmp_path):
    text = 'command = "solve"\nproblem = "cgle"\noutput = "o"\nperiod = 2e-2\ndrift = [-1e-7, -3]'
    (tmp_path / "run.toml").write_text(text)
    [step], _ = read_run_file(tmp_path / "run.toml")
    assert (step.period, step.drift) == (0.02, [-1e-7, -3])
