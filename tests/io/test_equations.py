"""A catalogue holds one equation under each name, and a stored `source` runs no stranger's code."""

from dataclasses import replace

import pytest
from helpers import ROOT

import rpo
from rpo.cli.main import main
from rpo.io.catalogue.equation_text import have_equal_rates

FILE = """import rpo


def cycle(mu=1):
    x, y = rpo.real_fields("x y")
    return rpo.Equation({x: y, y: RATE})
"""
FIRST, RESPELLED = "mu * (1 - x**2) * y - x", "mu * y - x * (1 + mu * x * y)"
EDITED = "mu * (1 - x**2) * y - 1.01 * x"


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda rate: (tmp_path / "cycle.py").write_text(FILE.replace("RATE", rate))


def solve(output, **parameters):
    return rpo.solve(rpo.Problem("cycle.py", **parameters), output, period=6.66, guess=[2, 0])


@pytest.mark.parametrize(
    "line",
    [
        "search cycle.py --count 2 -o old",
        "solve cycle.py -p mu=1.1 --period 6.7 -o old",
        "import cycle.py new.csv -o old",
        "refine new -o old",
        "refine old --problem cycle.py -o other",
        "continue new --parameter mu --to 1.1 -o old",
        "floquet old --problem cycle.py",
        "merge new -o old",
        "merge old new -o other",
    ],
)
def test_every_command_notices_an_edited_equation(write, capsys, tmp_path, line):
    write(FIRST), solve("old")
    write(EDITED), rpo.export_table(solve("new"), "new.csv")
    assert main(line.split()) == 2 and "another equation" in capsys.readouterr().err
    assert len(rpo.Catalogue("old")) == 1 and not (tmp_path / "other").exists()


def test_an_edit_is_noticed_though_the_stored_solution_solves_both(write):
    write(FIRST), rpo.solve("cycle.py", "old", guess=[0.01, 0], kind="equilibrium")
    write(EDITED)
    with pytest.raises(rpo.InputError, match="another equation"):
        solve("old")


def test_a_respelled_equation_is_the_same_one(write):
    write(FIRST)
    first = solve("old")
    write(RESPELLED)
    assert solve("new", mu=1.1).equation != first.equation
    assert rpo.refine("old", "old").verified
    assert main(["merge", "new", "-o", "old"]) == 0 and len(rpo.Catalogue("old")) == 2


@pytest.mark.parametrize(
    "second, same",
    [
        ("A(x)**2*conjugate(A(x))*a + 2*A(x)*Derivative(A(x), x)", True),
        ("a*A(x)**3 + Derivative(A(x)**2, x)", False),
        ("a*A(x)*Abs(A(x))**2 + Derivative(A(x)**2, (x, 2))", False),
        ("1.0*A(x)*Abs(A(x))**2 + Derivative(A(x)**2, x)", False),
        ("__import__('pathlib').Path('ran').touch()", None),
    ],
)
def test_texts_are_compared_by_value_and_never_run(orbit14, tmp_path, monkeypatch, second, same):
    monkeypatch.chdir(tmp_path)
    texts = "dA/dt = a*A(x)*Abs(A(x))**2 + Derivative(A(x)**2, x)", f"dA/dt = {second}"
    assert have_equal_rates(texts, ({"a": 1}, {"a": 1}), orbit14.load_loop().group.space) is same
    assert not list(tmp_path.iterdir())


def test_nonlocal_terms_are_compared_too():
    x, y = rpo.coordinates("x y")
    u = rpo.real_fields("u", x, y)

    def problem(rate):
        return rpo.Problem(lambda: rpo.Equation({u: rate}, domain={x: 5, y: 6}))

    def rest(power):
        smoothed = rpo.multiplier(lambda kx, ky: 1 / (1 + kx**power + ky**2), u)
        return smoothed * rpo.integral(u**2) + u * rpo.inverse_laplacian(u)

    first = problem(rpo.laplacian(u) + rest(2))
    for rate, same in [
        (u.diff(x, 2) + u.diff(y, 2) + rest(2), True),
        (rpo.laplacian(u) + rest(4), False),
    ]:
        texts = first.definition.text, problem(rate).definition.text
        assert have_equal_rates(texts, ({}, {}), first.space) is same


@pytest.mark.parametrize(
    "line",
    [
        "open('ran', 'w')",
        "import pathlib; pathlib.Path('ran').touch()",
        "import numpy; numpy.save('ran', 1)",
        "import sympy; sympy.sin(\"open('ran', 'w').fileno()\")",
        "from sympy import *; preview",
        "from sympy import sympify as real_fields",
        "cycle.__globals__",
        "rpo.Problem",
    ],
)
def test_a_source_that_does_more_than_declare_is_not_run(write, tmp_path, line):
    write(FIRST)
    with open("cycle.py", "a") as file:
        file.write(f"{line}\n")
    stored = rpo.load(ROOT / "tests" / "data" / "format1.h5")
    with pytest.raises(rpo.InputError, match="line 7.*--problem"):
        rpo.verify(replace(stored, problem="cycle", source=str(tmp_path / "cycle.py")))
    assert not list(tmp_path.glob("ran*"))


def test_a_solution_of_format_1_still_finds_the_users_own_file(write):
    write(FIRST)
    old = replace(solve("old"), record="")
    assert rpo.verify(old) and rpo.refine(old).record
    write(EDITED)
    assert not rpo.verify(old)
    with pytest.raises(rpo.InputError, match="another equation.*old one as --problem"):
        rpo.refine(old)
