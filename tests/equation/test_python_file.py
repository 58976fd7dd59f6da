"""Problem files as users write them, and the limits on their size."""

import pytest
import sympy
from helpers import command

import rpo
from rpo.equation.analysis.well_formed import MAX_DEPTH
from rpo.equation.language.declaration import MAX_FIELDS

DECAY = """import rpo
def decay(µ=2):
    x = rpo.real_fields("x")
    return rpo.Equation({x: -µ * x})
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_encodings_and_the_micro_sign(tmp_path, encoding):
    (path := tmp_path / "decay.py").write_text(DECAY, encoding)
    for name in ("\N{MICRO SIGN}", "\N{GREEK SMALL LETTER MU}"):
        assert list(rpo.Problem(path, **{name: 28}).parameters.values()) == [28]
    path.write_text(DECAY.replace("* x}", "* y}"), encoding)
    with pytest.raises(rpo.InputError, match=r"decay.py:4: NameError.*`return rpo"):
        rpo.Problem(path)


def test_an_unknown_encoding_is_named(tmp_path):
    (path := tmp_path / "decay.py").write_text(DECAY, "latin-1")
    with pytest.raises(rpo.InputError, match="save it as UTF-8"):
        rpo.Problem(path)


@pytest.mark.parametrize(
    "text",
    [f"{DECAY}import sys; sys.exit()", DECAY.replace("    x =", "    raise SystemExit; x =")],
)
def test_a_file_that_exits_is_bad_input(tmp_path, text):
    (path := tmp_path / "decay.py").write_text(text, "utf-8")
    command(["check", path], status=2)


@pytest.mark.parametrize("line", ["import rpo\n", "def decay(µ=2):\n"])
def test_each_file_imports_the_module_beside_it(tmp_path, line):
    indent = "    " * line.startswith("def")
    text = DECAY.replace(line, f"{line}{indent}from constants import FACTOR\n")
    for factor in (3, 5):
        (folder := tmp_path / str(factor)).mkdir()
        (folder / "constants.py").write_text(f"FACTOR = {factor}")
        (folder / "decay.py").write_text(text.replace("-µ", "-FACTOR"), "utf-8")
        assert rpo.Problem(folder / "decay.py").linear_eigenvalues(()) == -factor


def nested(depth: int = 1, horner: int = 0):
    x = rate = rpo.real_fields("x")
    for level in range(depth):
        rate = (x * rate if level % 2 else rate + 1) if horner else sympy.sin(rate, evaluate=False)
    return rpo.Equation({x: rate})


@pytest.mark.parametrize("horner", [0, 1])
def test_expressions_may_be_nested_up_to_the_limit(horner):
    problem = rpo.Problem(nested, depth=MAX_DEPTH - 1, horner=horner)
    assert all(finding.passed for finding in rpo.check(problem))
    copy = rpo.Problem.recorded(problem.record(), "nested", "")
    assert copy.definition.text == problem.definition.text
    for depth in (MAX_DEPTH, 150, 1500):
        with pytest.raises(rpo.InputError, match="nested"):
            rpo.Problem(nested, depth=depth, horner=horner)


def one_by_one(N: int = 2):
    cells = [rpo.real_fields(f"x{j}") for j in range(N)]
    return rpo.Equation({cell: -cell for cell in cells})


@pytest.mark.parametrize("source", ["lorenz96", one_by_one])
def test_a_million_variables_are_refused_before_they_are_made(source):
    with pytest.raises(rpo.InputError, match=f"at most {MAX_FIELDS} .*-p N=1000000"):
        rpo.Problem(source, N=10**6)
