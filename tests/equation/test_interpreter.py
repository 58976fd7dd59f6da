"""A plain problem file gives the same equation when it is read as when it is run."""

import os

import pytest
from helpers import ROOT, command

import rpo

PLAIN = '''"""Most of what a plain file may use."""
from __future__ import annotations
import math
import matplotlib.pyplot as plt
import numpy as np
import sympy as sp
from sympy import *
import rpo

RATES = {"fast": 2.0, "slow": math.sqrt(2)}


def _coupling(cells, j, strength=S.Half):
    return strength * sum(cell - cells[j] for k, cell in enumerate(cells) if abs(k - j) == 1)


def chain(N: int = 3, *, gain: float = 3 * pi):
    x = rpo.coordinates("x")
    first, *rest = cells = rpo.real_fields(" ".join(f"u{j:02d}" for j in range(N)), x)
    weights = np.linspace(1, 2, N) * [RATES["fast"], *[RATES["slow"]] * (N - 1)]
    mixed = sp.Matrix([[0, 1], [-1, 0]]) @ Matrix(cells[:2])
    rates = {}
    for j, (cell, weight) in enumerate(zip(cells, weights)):
        rates[cell] = weight * cell.diff(x, 2) + _coupling(cells, j)
        if 0 < j < N and not j % 2:
            rates[cell] -= Piecewise((cell**3, cell > 0), (0, True))
    rates.update({first: rates[first] + gain * mixed[0] + rpo.multiplier(abs, rest[-1])})
    smooth = lambda f: rpo.multiplier(lambda k, w=2: exp(-w * k**2), f)
    print("declared", N)
    extra = dict(observables={"mass " + "of u": rpo.integral(smooth(first))})
    return rpo.Equation(rates, {x: Rational(7, 2)}, **extra)


if __name__ == "__main__":
    import os
    os.remove(__file__)
'''
FILES = [*(ROOT / "problems").glob("[a-z]*.py"), *(ROOT / "tests" / "cases").glob("*.py")]
LAST_LINE = PLAIN.count("\n") + 1


def assert_same_when_read(path, **parameters):
    read, run = rpo.Problem.interpreted(path), rpo.Problem(path, **parameters)
    assert read.with_parameters(**parameters).record() == run.record() != ""
    assert (read.name, read.source) == (run.name, run.source)


def test_the_shipped_files_and_the_templates_are_plain(tmp_path):
    command(["new", tmp_path / "pde.py"]), command(["new", tmp_path / "ode.py", "--ode"])
    for path in sorted([*FILES, *tmp_path.glob("*.py")]):
        if "rpo.Equation" in path.read_text("utf-8"):
            assert_same_when_read(path.resolve())


def test_loops_functions_and_arrays_mean_what_they_do_in_python(tmp_path):
    (path := tmp_path.resolve() / "chain.py").write_text(PLAIN)
    assert_same_when_read(path, N=5)


TEXT = "\"open('ran', 'w').fileno()\""


@pytest.mark.parametrize(
    "line",
    [
        "open('ran', 'w')",
        "import pathlib",
        "from . import neighbour",
        "np.save('ran', 1)",
        "plt.savefig('ran')",
        "from sympy import sympify",
        "preview",
        "rpo.Problem",
        "chain.__globals__",
        "'{0.real}'.format(1)",
        "class Hook: pass",
        "while True: pass",
        "10 ** 10**10",
        "range(10**12)",
        "(lambda f: f(f))(lambda f: f(f))",
        f"sin({TEXT})",
        f"S({TEXT})",
        f"pi + {TEXT}",
        f"pi.subs({{pi: {TEXT}}})",
        f"Matrix([[{TEXT}]])",
        f"Matrix([1])[0] = {TEXT}",
        f"sin(rpo.Walls({TEXT}))",
        f"map(sin, [{TEXT}])",
        f"rpo.coordinates('x')({TEXT})",
        f"map(rpo.coordinates('x'), [{TEXT}])",
        f"rpo.real_fields('u', {TEXT})",
        f"rpo.laplacian({TEXT})",
        f"rpo.multiplier(lambda k: {TEXT}, pi)",
    ],
)
def test_anything_more_is_refused_at_its_line(tmp_path, monkeypatch, line):
    monkeypatch.chdir(tmp_path)
    (path := tmp_path / "chain.py").write_text(f"{PLAIN}{line}\n")
    with pytest.raises(rpo.InputError, match=f"chain.py, line {LAST_LINE}: "):
        rpo.Problem.interpreted(path)
    assert os.listdir() == ["chain.py"]


@pytest.mark.parametrize(
    "members",
    [
        "{u: TEXT}, {x: 1}",
        "{u: u}, {x: rpo.Walls(TEXT)}",
        "{u: u}, {x: 1}, {'s': rpo.Discrete({x: TEXT})}",
        "{u: u}, {x: 1}, {'s': rpo.Discrete({u: rpo.Walls(TEXT)})}",
        "{u: u}, {x: 1}, scales=rpo.Scales(periods=[1, TEXT])",
        "{u: u}, {x: 1}, forcing_period=TEXT",
        "{TEXT: u}",
    ],
)
def test_a_text_in_a_declaration_never_reaches_sympy(tmp_path, monkeypatch, members):
    monkeypatch.chdir(tmp_path)
    (path := tmp_path / "heat.py").write_text(
        f"import rpo\nTEXT = {TEXT}\nx = rpo.coordinates('x')\nu = rpo.real_fields('u', x)\n"
        f"def heat():\n    return rpo.Equation({members})\n"
    )
    with pytest.raises(rpo.InputError, match="must be a number or a SymPy expression"):
        rpo.Problem.interpreted(path)
    assert os.listdir() == ["heat.py"]


def test_a_pipe_is_not_opened(tmp_path):
    os.mkfifo(tmp_path / "pipe.py")
    with pytest.raises(rpo.InputError, match="does not exist"):
        rpo.Problem.interpreted(tmp_path / "pipe.py")
