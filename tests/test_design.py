"""The rules of docs/architecture.md that a script can check."""

import ast
import re
import tomllib
from collections import Counter

import pytest
from helpers import ROOT

PACKAGE = ROOT / "rpo"
SOURCES = {path.relative_to(PACKAGE): path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}


@pytest.mark.parametrize(
    ("pattern", "homes"),
    [
        (r"\bwavenumbers\b[.(\[]|\.wavenumbers\b|\.walls\b", {"domains", "kernels", "equation"}),
        (r"space\.dimension\b|len\([\w.]*domain\.bases\)", {"domains", "kernels", "equation"}),
        (r"comm\.size [=!<>]", {"parallel"}),
        (r"raise NotFound|except NotFound|suppress\(NotFound", {"api", "cli", "core", "parallel"}),
    ],
    ids=["bases", "number of axes", "number of ranks", "exceptions"],
)
def test_each_variant_is_known_to_its_own_packages_alone(pattern, homes):
    users = {path for path, text in SOURCES.items() if re.search(pattern, text)}
    assert sorted(str(path) for path in users if path.parts[0] not in homes) == []


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name
        for text in SOURCES.values()
        for node in ast.parse(text).body
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_")
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_every_subpackage_is_installed_and_has_its_tests_and_its_line_in_the_manual():
    folders = {path.parent for path in SOURCES}
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert {".".join(("rpo", *folder.parts)) for folder in folders} == {
        name for name in listed if name.partition(".")[0] == "rpo"
    }
    manual = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    top = {folder.parts[0] for folder in folders if folder.parts}
    assert sorted(name for name in top if f"`{name}/`" not in manual) == []
    assert sorted(name for name in top if not (ROOT / "tests" / name).is_dir()) == []


def test_the_architecture_page_names_files_that_exist():
    manual = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    named = re.findall(r"`([\w/]+/\w+\.(?:py|c))`", manual)
    assert named and [n for n in named if not ((PACKAGE / n).exists() or (ROOT / n).exists())] == []
