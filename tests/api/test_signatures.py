"""What an editor and a type checker show of the public API."""

import doctest
import inspect
import re
import sys

import pytest
from helpers import ROOT, launch

import rpo

SCRIPT = """
from pathlib import Path

import rpo


def decay(k: float = 1) -> rpo.Equation:
    u = rpo.real_fields("u")
    return rpo.Equation({u: -k * u}, scales=rpo.Scales(amplitude=2))


orbits = rpo.search(decay, "out", period=(1, 2), count=3)
orbit = rpo.solve(rpo.Problem("ks", L=22), Path("out"), period=16.3, drift=[2.86])
finer: rpo.Solution = rpo.refine(orbits[0], resolution=(64, 64))
exponent: float = rpo.floquet(finer, 4).leading_exponent
periods: list[float] = [point.period for point in rpo.follow(orbit, "L", 23)]
first: rpo.Solution = rpo.Catalogue("out")[0]
rpo.export_table(rpo.Catalogue("out"), "table.csv")
rpo.plot(orbit, "spacetime", periods=2)

rpo.search("ks", "out", count="three")  # arg-type
rpo.solve("ks", periods=16.3)  # call-arg
rpo.solve(22, period=16.3)  # arg-type
rpo.refine(orbit, resolution=(64.0, 64.0))  # arg-type
rpo.follow(orbit, 23, "L")  # arg-type
rpo.Problem("ks", L="22")  # arg-type
rpo.plot(orbit, periods="2")  # call-overload
rpo.Catalogue("out").add("orbit.h5")  # arg-type
rpo.load("orbit.h5").perod  # attr-defined
rpo.serach  # attr-defined
name: str = rpo.verify(orbit).residual  # assignment
"""


@pytest.mark.slow
def test_mypy_accepts_right_calls_and_catches_wrong_ones(tmp_path):
    (tmp_path / "mine.py").write_text(SCRIPT)
    mypy = [sys.executable, "-m", "mypy", "--follow-imports=silent", "mine.py"]
    report = launch(mypy, cwd=tmp_path, status=1, MYPYPATH=str(ROOT), PYTHONPATH="").stdout
    caught = set(re.findall(r"(?m)^mine.py:(\d+): error: .*\[(\S+)\]$", report))
    lines = enumerate(SCRIPT.split("\n"), start=1)
    assert caught == {(str(n), line.split("# ")[1]) for n, line in lines if "# " in line}, report


def faults_of(name):
    """What the docstring of a public name lacks."""
    thing = getattr(rpo, name)
    text, faults = inspect.getdoc(thing) or "", []
    examples = doctest.DocTestParser().get_examples(text)
    for example in examples:
        compile(example.source, name, "exec")
    if "Example" not in text or not examples:
        faults.append("an example")
    if inspect.isfunction(thing):
        signature = inspect.signature(thing)
        faults += [p for p in signature.parameters if not re.search(rf"\b{p}\b[^\n]*:", text)]
        if signature.return_annotation not in (None, "None") and "Returns:" not in text:
            faults.append("what it returns")
    return faults


def test_every_public_name_has_a_real_docstring():
    assert {name: faults for name in rpo.__all__ if (faults := faults_of(name))} == {}
