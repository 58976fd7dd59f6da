"""A solution carries its equation as data, and reading that runs nothing."""

import json
import shutil
from dataclasses import replace

import h5py
import language
import pytest
import sympy
from helpers import ROOT

import rpo
from rpo.cli.main import main
from rpo.equation.registry import registered

FILE = """import pathlib
import rpo

pathlib.Path("ran").touch()


def ring(N: int = 2, mu=1.0):
    x, y = rpo.real_fields("x y")
    return rpo.Equation({x: y, y: mu * (1 - x**N) * y - x}, observables={"x^2": x**2})
"""


@pytest.fixture
def shared(tmp_path, monkeypatch):
    """A colleague's catalogue, whose problem file leaves a mark if it is run."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ring.py").write_text(FILE)
    orbit = rpo.solve("ring.py", "theirs", period=6.66, guess=[2, 0])
    (tmp_path / "ran").unlink()
    return orbit.file


def test_it_verifies_refines_and_continues_without_its_file(shared, tmp_path):
    (tmp_path / "ring.py").unlink()
    for line in (
        "verify theirs",
        "floquet theirs",
        "refine theirs --resolution 200 -o finer",
        "continue finer --parameter mu --to 1.05 -o branch",
        "verify branch",
    ):
        assert main(line.split()) == 0, line
    end = rpo.Catalogue("branch")[-1]
    assert (end.problem, end.parameters) == ("ring", {"N": 2, "mu": 1.05}) and "x^2" in end.averages
    assert main(["continue", "theirs", "--parameter", "N", "--to", "4", "-o", "other"]) == 2


def test_its_file_is_never_run_and_an_edit_is_mentioned(shared, tmp_path, caplog):
    (tmp_path / "ring.py").write_text(FILE.replace("- x}", "- 2 * x}"))
    assert rpo.verify(shared) and "ring.py has changed" in caplog.text
    assert not (tmp_path / "ran").exists()
    assert not rpo.verify(shared, problem="ring.py")


def varied(a=0.1):
    x, y = rpo.coordinates("x y")
    u, w = rpo.real_fields("u", x, y), rpo.complex_fields("w", x, y)
    kinked = sympy.Piecewise((w, u**2 > sympy.Rational(1, 3)), (0.1 * w, True))
    return rpo.Equation(
        {
            u: rpo.multiplier(lambda kx, ky: -sympy.sqrt(kx**2 + ky**2), u) + a * sympy.erf(u),
            w: (1 + 0.3j) * rpo.laplacian(w) + kinked * rpo.integral(u**2) / sympy.pi,
        },
        domain={x: 22 / 7, y: rpo.Walls(1, dirichlet=[u])},
        symmetries={"S": rpo.Translation(x), "flip": rpo.Discrete({x: -x})},
        scales=rpo.Scales(periods=(a, 2)),
    )


CASES = [ROOT / "tests" / "cases" / f"{name}.py" for name in ("terms", "chua", "hodgkin_huxley")]
WORDS = [language.driven_pendulum, language.driven_diffusion, language.kuramoto, language.lorenz96]


@pytest.mark.parametrize("source", [*registered(), *CASES, *WORDS, varied])
def test_a_record_gives_the_very_same_equation(source):
    problem = rpo.Problem(source)
    copy = rpo.Problem.recorded(problem.record(), problem.name, problem.source)
    assert copy.definition.rates == problem.definition.rates and copy.record() == problem.record()
    assert (copy.space, copy.parameters) == (problem.space, problem.parameters)
    assert (copy.group.names, [*copy.group.discrete]) == (
        problem.group.names,
        [*problem.group.discrete],
    )
    assert copy.declared_scales() == problem.declared_scales()


CODE = "open('ran', 'w').fileno()"


@pytest.mark.parametrize(
    "spoil",
    [
        lambda r: r["nodes"].append(["sympify", CODE]),
        lambda r: r["nodes"].append(["sin", CODE]),
        lambda r: r["nodes"].append(["Symbol", CODE]),
        lambda r: r["nodes"].append(["Field", "eval", 0]),
        lambda r: r["nodes"].append(["Rational", CODE, 1]),
        lambda r: r["nodes"].append(["Add", 10**6]),
        lambda r: r["equation"]["Equation"]["observables"].update(z=CODE),
        lambda r: r["parameters"].update({CODE: 1.0}),
        lambda r: r.clear(),
    ],
)
def test_a_spoiled_record_is_refused_and_nothing_in_it_runs(
    tmp_path, monkeypatch, lorenz_orbit, spoil
):
    monkeypatch.chdir(tmp_path)
    with h5py.File(shutil.copy(lorenz_orbit.file, "spoiled.h5"), "r+") as file:
        spoil(record := json.loads(file.attrs["record"]))
        file.attrs.update(record=json.dumps(record), source="")
    assert rpo.verify(replace(lorenz_orbit, source=""))
    with pytest.raises(rpo.InputError, match="stored equation of lorenz cannot be read"):
        rpo.verify("spoiled.h5")
    assert not (tmp_path / "ran").exists()
