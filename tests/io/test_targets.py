"""Tables that name solutions by a few figures, as `compare` and `solve --targets` read them."""

import logging

import numpy as np
import pytest
from helpers import ROOT

import rpo
from rpo.io.tables.compare import match_orbits
from rpo.io.tables.targets import TableSubject, read_targets

STORED = list(rpo.Catalogue(ROOT / "tests" / "data" / "release_2" / "catalogue"))


@pytest.fixture
def matched(tmp_path):
    """The period of the stored orbit that each row of a table matches."""

    def matched(problem, text):
        (tmp_path / "table.csv").write_text(text)
        solutions = [solution for solution in STORED if solution.problem == problem]
        targets = read_targets(tmp_path / "table.csv", TableSubject.of_solution(solutions[0]))
        matches = match_orbits(solutions, targets.orbits)
        return [match.solution and round(match.solution.period, 4) for match in matches]

    return matched


@pytest.mark.parametrize(
    "text",
    [
        "period,S\n16.3148,2.8634\n",
        "period   S\n 16.3148 \t 2.8634 \n",
        "# period,S\n16.3148,2.8634\n",
        "# period,S\n1.631480000000000175e+01 2.863399999999999945e+00\n",
        "#period S\n16.3148 2.8634\n",
        "% Columns: period, S\n% from a paper\n16.3148, 2.8634\n",
        "# id, period, S, and more\nperiod,S\n# period,drift\n16.3148,2.8634\n",
        "Sorted by period\nL = 22\n\nperiod,S\n16.3148,2.8634\n",
        "#,period,S\n1,16.3148,2.8634\n",
        "kind,period,S\nRPO,16.3148,2.8634\nTW,1,0.7\n",
        "period,S,discrete\n16.3148,2.8634,-\n",
        "period,S,discrete\n16.3148,2.8634,None\n",
        "problem,parameters,L,period,S\nKS,L=22.0,22,16.3148,2.8634\n",
        'period,S,note\n16.3148,2.8634,"two\nlines"\n',
        'period,S,note\n16.3148,2.8634,a 5" screen\n',
        "period,S\n16.3,19.1\n",
    ],
)
def test_each_form_of_a_row_matches_its_orbit(matched, text):
    assert matched("ks", text) == [16.3148]


@pytest.mark.parametrize("text", ["period\n1.5587\n2.3059\n", "Period\n1,5587\n2,3059"])
def test_one_column_is_a_table(matched, text):
    assert matched("lorenz", text) == [1.5587, 2.3059]


def test_the_digits_of_a_cell_give_the_tolerance(matched):
    assert matched("lorenz", "period\n2.3\n2.30\n2.300\n2.300000\n") == [2.3059, 2.3059, None, None]


def test_the_digits_that_numpy_adds_do_not_count(matched, tmp_path):
    np.savetxt(tmp_path / "saved", [[7, 2.3]], header="id period")
    assert matched("lorenz", (tmp_path / "saved").read_text()) == [2.3059]


@pytest.mark.parametrize(
    "text, message",
    [
        ("kind,period\ntorus,1.5\n", "line 2: the kind 'torus'"),
        ("kind,period\nPPO,1.5\n", "needs its symmetry"),
        ("kind,period\nequilibrium,1\n", "known by its means"),
        ("parameters,period\nrho=35,1.5\n", "line 2 has rho=35, not 28"),
        ("rho,period\n28,1.5\n35,1.5\n", "line 3 has rho=35, not 28"),
        ("parameters,period\nrh=28,1.5\n", "did you mean 'rho'"),
        ("problem,period\nrossler,1.5\n", "of rossler, not of lorenz"),
        ('period,note\n1.5,ok\n2.3,"best\n3.0,ok\n', "line 3: a quotation mark"),
        ('note,period,id\n"a,1.5,1\n"b,2.3,2\n', "line 2: a quotation mark"),
        ("period,discrete\n0.78,Rotation\n", "line 2: .*did you mean 'rotation'"),
        ("period,note\n", "no rows"),
        ("T,note\n1.5,a\n", "no header with the column 'period'"),
    ],
)
def test_a_table_that_would_be_misread_is_refused(matched, text, message):
    with pytest.raises(rpo.InputError, match=message):
        matched("lorenz", text)


def test_one_line_says_what_was_read(matched, caplog):
    with caplog.at_level(logging.INFO, "rpo"):
        matched("ks", "A title\nid,Period,S,note\n1,16.3148,2.8634,\n2,20.5,0,\n")
    [line] = caplog.messages
    assert line.startswith("read 2 orbits") and line.endswith("3 to 4, by the columns Period, S")
