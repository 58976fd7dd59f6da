"""Whatever is done to a stored equation, reading it runs none of its text."""

import json
import random
import sys

import language
import numpy as np
import pytest

import rpo
from rpo.kernels.codegen.pointwise import kernel_of

MARK = "marked"
NAMES = ["exit", "print", "eval", "breakpoint", "input", MARK]
CODE = f"{MARK}()"
compiled = []


def _listen(event, arguments):
    """Python tells this hook of every text that `eval`, `exec` or `compile` is given."""
    if event == "compile" and compiled:
        compiled.append(str(arguments[0]))


@pytest.fixture(scope="module", autouse=True)
def listening():
    sys.addaudithook(_listen)
    compiled.append("")
    yield
    compiled.clear()


@pytest.fixture(autouse=True)
def trap(monkeypatch):
    """The names that a record might call, as built-in functions that fail the test."""
    calls = []
    for name in set(NAMES) - {"eval"}:
        monkeypatch.setattr(f"builtins.{name}", lambda *_: calls.append(1) or 1, raising=False)
    del compiled[1:]
    yield
    assert not calls and not [text for text in compiled if MARK in text]


def use(record):
    """Read a record and evaluate all of it. False if it is refused, which must be as bad input."""
    try:
        problem = rpo.Problem.recorded(json.dumps(record), "received", "")
    except rpo.InputError:
        return False
    space = problem.space
    shape = space.domain.cube(3)
    with np.errstate(all="ignore"):
        problem.linear_operator(space.domain.modes(shape))
        problem.resolving(shape)
        problem.declared_scales()
        problem.observe(np.ones((1, len(space.fields), *shape), complex))
    return True


def places(tree):
    """Every (container, key) in a tree of lists and dictionaries."""
    for key in tree if isinstance(tree, dict) else range(len(tree)):
        yield tree, key
        if isinstance(tree[key], list | dict):
            yield from places(tree[key])


def mutate(record, rng):
    nodes, count = record["nodes"], len(record["nodes"])
    node = {"node": rng.randrange(count)}
    kind = rng.randrange(5)
    if kind == 0:  # another name for a symbol or a field, everywhere
        old = rng.choice([entry[1] for entry in nodes if entry[0] in ("Symbol", "Field")])
        return json.loads(json.dumps(record).replace(json.dumps(old), f'"{rng.choice(NAMES)}"'))
    if kind == 1:  # another argument for a node
        place = rng.choice(
            [i for i, entry in enumerate(nodes) if entry[0] in ("Add", "Mul", "Pow")]
        )
        nodes[place][-1] = rng.randrange(place)
        return record
    container, key = rng.choice(list(places(record if kind == 2 else record["equation"])))
    declaration = {"Equation": {"rates": {"pairs": [[node, node]]}, "observables": {CODE: node}}}
    container[key] = rng.choice(
        [CODE, [CODE], {CODE: node}, node, [node], None, 0, -1, 10**30, 1e308, "gamma", "Function"]
        + [declaration, {"Translation": {"coordinate": node}}, {"Scales": {}}, {"pairs": []}]
    )
    return record


@pytest.mark.parametrize(
    "source", ["flame", "pendulum", "two-modes", language.chafee_infante, language.integral_ks]
)
def test_a_mutated_record_is_refused_or_is_an_equation(source):
    text, rng = rpo.Problem(source).record(), random.Random(0)
    accepted = [use(mutate(json.loads(text), rng)) for _ in range(120)]
    assert 10 < sum(accepted) < 110


@pytest.mark.parametrize("name", NAMES)
def test_a_fields_name_in_a_multiplier_is_not_called(name):
    record = json.loads(rpo.Problem("flame").record().replace('"u"', f'"{name}"'))
    nodes = record["nodes"]
    multiplier = next(entry for entry in nodes if entry[0] == "Multiplier")
    multiplier[2] = next(place for place, entry in enumerate(nodes) if entry[0] == "Field")
    record["parameters"]["x"] = 1.0  # so that the field's coordinate passes for a parameter
    assert not use(record)


def test_names_are_only_labels():
    text = rpo.Problem("flame").record()
    for name in ("u", "x", "nu"):
        text = text.replace(f'"{name}"', f'"{MARK}_{name}"')
    problem = rpo.Problem.recorded(text, "received", "")
    assert all(finding.passed for finding in rpo.check(problem))
    assert kernel_of(problem.definition)._loops == kernel_of(rpo.Problem("flame").definition)._loops


@pytest.mark.parametrize("kind", ["Pow", "gamma", "Derivative"])
def test_exact_arithmetic_that_would_never_end_is_refused(kind):
    record = json.loads(rpo.Problem("flame").record())
    count = len(record["nodes"])
    record["nodes"] += [["Rational", 10**12, 1], [kind, count, count][: 2 + (kind != "gamma")]]
    assert not use(record)
