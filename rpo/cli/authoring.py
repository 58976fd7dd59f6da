"""Commands for people who add an equation."""

import keyword
import re
from argparse import Namespace
from importlib.resources import files

from rpo.cli.render import print_table
from rpo.core.errors import InputError
from rpo.equation.problem import Problem
from rpo.equation.registry import registered
from rpo.io.inputs import require_folder_of
from rpo.kernels.precompile import compile_all
from rpo.survey.consistency import check as findings_for


def problems(_: Namespace) -> None:
    """`rpo problems`."""
    for name in registered():
        try:
            problem = Problem(name)
        except InputError as error:
            print(f"{name}: cannot be loaded: {error}\n")
            continue
        group = problem.group
        print(f"{name}: {problem.definition.summary}")
        facts = {
            "fields": ", ".join(problem.space.declared.fields),
            "parameters": " ".join(
                f"{key}={value:.10g}" for key, value in problem.parameters.items()
            ),
            "drift": ", ".join(group.names),
            "discrete": ", ".join(group.discrete),
        }
        print_table((["", key, text] for key, text in facts.items() if text), text_columns=(1, 2))
        print()


def new(args: Namespace) -> None:
    """`rpo new`."""
    path = args.file if args.file.suffix == ".py" else args.file.with_name(f"{args.file.name}.py")
    if path.exists():
        raise InputError(f"{path} exists already")
    name = re.sub(r"\W", "_", path.stem)
    if not name.isidentifier() or keyword.iskeyword(name) or name in ("rpo", "I") or name[0] == "_":
        name = "equation"
    require_folder_of(path)
    template = files("rpo.cli") / f"template_{'ode' if args.ode else 'pde'}.txt"
    path.write_text(template.read_text("utf-8").replace("NAME", name), "utf-8")
    print(f"wrote {path}; next:\n  rpo check {path}\n  rpo search {path} --count 3 -o orbits")


def check(args: Namespace) -> int:
    """`rpo check`. Its status is 1 if a finding fails."""
    findings = findings_for(problem := Problem(args.problem, **dict(args.parameters)))
    print("\n".join(map(str, findings)))
    compile_all(problem)  # for the nodes of a cluster that have no compiler
    return int(not all(finding.passed for finding in findings))
