"""The examples in the docstrings run, and print what they say."""

import doctest
import importlib

import matplotlib.pyplot as plt
import pytest
from helpers import ROOT

import rpo

MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted((ROOT / "rpo").rglob("*.py"))
    if ">>> " in path.read_text("utf-8")
]
EXAMPLES = [
    test
    for module in MODULES
    for test in doctest.DocTestFinder().find(
        importlib.import_module(module), module, globs={"rpo": rpo}
    )
    if any(doctest.SKIP not in example.options for example in test.examples)
]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_the_example_prints_what_it_says(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if example.name.split(".")[-1] not in rpo.__all__:  # a user has only `rpo` imported
        example.globs |= vars(importlib.import_module(module_of(example)))
    report = []
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    outcome = runner.run(example, out=report.append)
    plt.close("all")
    assert outcome.attempted and not outcome.failed, "".join(report)


def module_of(example):
    return max((module for module in MODULES if example.name.startswith(module)), key=len)
