"""What a plug-in may declare, and what it is told when it errs."""

import re

import numpy as np
import pytest
import sympy
from helpers import ROOT, awkward, command, listing, run

import rpo
from rpo.equation.registry import registered

x = rpo.coordinates("x")
u, v = rpo.real_fields("u v", x)
A = rpo.complex_fields("A", x)
BOX = {x: 10}


def problem_of(make):
    def equation():
        return make()

    return rpo.Problem(equation)


@pytest.mark.parametrize("name", [*registered(), pytest.param(awkward, marks=pytest.mark.slow)])
def test_problems_pass_their_checks(name):
    findings = rpo.check(rpo.Problem(name))
    assert len(findings) >= 2 and [str(finding) for finding in findings if not finding.passed] == []


def test_plug_ins_are_short_and_use_the_public_api_alone():
    for path in (ROOT / "problems").glob("[a-z]*.py"):
        text = path.read_text("utf-8")
        assert len(text.splitlines()) <= 30 and "from rpo" not in text
        assert set(re.findall(r"\brpo\.(\w+)", text)) <= set(rpo.__all__)


def test_the_core_names_no_equation():
    for path in (ROOT / "rpo").rglob("*"):
        if path.suffix in (".py", ".c", ".txt"):
            # An example in a docstring may use a shipped problem.
            code = re.sub(r'(?s)Example:\n.*?"""', "", path.read_text("utf-8"))
            assert not re.search(r"(?i)cgle|ginzburg|kuramoto|lorenz|r[oö]ssler", code), path


@pytest.mark.parametrize(
    "make, message",
    [
        (
            lambda: rpo.Equation({u: u.diff(x, 2) + u**2}, BOX, {"flip": rpo.Discrete({u: -u})}),
            "'flip'.*does not have it",
        ),
        (
            lambda: rpo.Equation(
                {u: u.diff(x, 2) + sympy.cos(sympy.pi * x / 5) * u}, BOX, {"S": rpo.Translation(x)}
            ),
            "'S'.*does not have it",
        ),
        (
            lambda: rpo.Equation({A: A.diff(x, 2) + A**2}, BOX, {"phi": rpo.Rotation({A: 1j * A})}),
            "'phi'.*does not have it",
        ),
        (lambda: rpo.Equation({u: u.diff(x, 2) - u * u.diff(x)}, BOX), r"add zero_mean=\[u\]"),
        (
            lambda: rpo.Equation({u: u.diff(x, 2) + u**2}, BOX, zero_mean=[u]),
            "does not stay at zero",
        ),
        (lambda: rpo.Equation({u: u.diff(x, 2) + sympy.sin(300 * u)}, BOX), "dealiasing"),
        (lambda: rpo.Equation({u: -u.diff(x, 2) - u**3}, BOX), "ill-posed"),
    ],
)
def test_a_search_stops_at_a_false_declaration(tmp_path, make, message):
    with pytest.raises(rpo.InputError, match=message):
        rpo.search(problem_of(make), tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: rpo.Equation({u: v}, BOX), "uses v"),
        (lambda: rpo.Equation({u: u}), "domain"),
        (lambda: rpo.Equation({u: 1j * u}, BOX), "not real"),
        (lambda: rpo.Equation({2 * u: u}, BOX), "real_fields"),
        (lambda: rpo.Equation({u: u}, {x: -1}), "not all positive"),
        (lambda: rpo.Equation({u: u}, BOX, {"r": rpo.Rotation({u: u})}), "does not preserve"),
        (lambda: rpo.Equation({A: A}, BOX, {"r": rpo.Rotation({A: 0.5j * A})}), "full circle"),
        (lambda: rpo.Equation({u: u}, BOX, {"r": rpo.Discrete({u: u**2})}), "linear"),
        (lambda: rpo.Equation({u: u}, BOX, {"r": rpo.Discrete({x: 2 * x})}), "only reflect"),
        (lambda: rpo.Equation({u: u}, BOX, observables={"e": u**2}), "integral"),
        (lambda: None, "must return"),
    ],
)
def test_a_malformed_declaration_is_explained(make, message):
    with pytest.raises(rpo.InputError, match=message):
        problem_of(make)


def test_a_symmetry_may_conjugate_and_rotate_real_fields():
    def equation():
        rate = {
            A: A + A.diff(x, 2) - A * (u**2 + v**2),
            u: v - u * abs(A) ** 2,
            v: -u - v * abs(A) ** 2,
        }
        symmetries = {
            "turn": rpo.Rotation({u: -v, v: u}),
            "bar": rpo.Discrete({A: sympy.conjugate(A), x: 5 - x}),
        }
        return rpo.Equation(rate, BOX, symmetries)

    findings = rpo.check(rpo.Problem(equation))
    assert [finding.subject for finding in findings if finding.passed][:2] == [
        "symmetry 'turn'",
        "symmetry 'bar'",
    ]


def test_observables_of_a_plane_wave():
    state = np.zeros((1, 1, 7), complex)
    state[0, 0, 4] = np.sqrt(15)
    norm = np.sqrt(2 * np.pi * 15)
    expected = {"E": -np.pi * 15**2, "L2-VF": 68 * norm, "L2-A": norm}
    assert {
        name: value[0] for name, value in rpo.Problem("cgle").observe(state).items()
    } == pytest.approx(expected)


def test_a_users_file_from_new_to_gone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command("new mine.py --ode")
    command("search mine.py --count 1 -o orbits")
    (tmp_path / "mine.py").rename("moved.py")
    assert any(len(entry["state"]["real"]) == 3 for entry in listing("orbits", "--state"))
    command("verify orbits")  # a solution carries its equation
    command("verify orbits --problem moved.py")


def test_the_pde_template_works(tmp_path):
    command(["new", tmp_path / "my-pde"])
    assert rpo.search(tmp_path / "my-pde.py", tmp_path / "orbits", count=1)[0].problem == "my-pde"


@pytest.mark.slow
def test_an_installed_package_adds_a_problem(tmp_path):
    (tmp_path / "guest.py").write_text(
        "import rpo\ndef decay(k=2):\n    'A guest.'\n"
        "    q = rpo.real_fields('q')\n    return rpo.Equation({q: -k * q})\n"
    )
    (info := tmp_path / "guest-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: guest\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[rpo.problems]\ndecay = guest:decay\n")
    text = run("problems", PYTHONPATH=str(tmp_path)).stdout
    assert "decay: A guest." in text and "k=2" in text and "R=16 nu=-7 mu=5" in text
