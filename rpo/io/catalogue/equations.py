"""Keep a catalogue to one equation under each name, though a user may edit a problem's file."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from rpo.core.errors import InputError
from rpo.io.solution import ORBIT, Solution, system_key
from rpo.symmetry.group import Group


def has_equation(
    stored: Solution,
    text: str,
    parameters: Mapping[str, float],
    solves: Callable[[Solution], bool] | None = None,
) -> bool:
    """Whether a stored solution's equation is the one in `text`, however that is spelled.

    `solves` tests a solution's residual in that equation, where it is at hand. It has the last word
    on an orbit, but not on a steady solution, which many equations may share: think of zero.
    """
    if stored.equation == text:
        return True
    from rpo.io.catalogue.same_equation import same_equation

    space = stored.group.space
    same = same_equation((stored.equation, text), (stored.parameters, parameters), space)
    if same or solves is None or (same is False and stored.kind != ORBIT):
        return bool(same)
    return solves(stored)


def setting_of(group: Group) -> Hashable:
    """What an equation's text does not tell: its kinds of field, its box and its generators."""
    return replace(group.space, scales=()), group.names


class Equations:
    """The equations of the solutions in the catalogue at `path`."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._examples: dict[str, dict[str, Solution]] = defaultdict(dict)
        self._by_system: dict[Hashable, Solution] = {}
        self._agreed: set[Hashable] = set()

    def note(self, solution: Solution) -> None:
        """Keep one example of each text of each name, an orbit if there is one."""
        examples = self._examples[solution.problem]
        if solution.equation not in examples or solution.kind == ORBIT:
            examples[solution.equation] = solution
        self._by_system[solution.system_key] = solution

    def require_same(
        self,
        name: str,
        text: str,
        parameters: Mapping[str, float],
        group: Group,
        solves: Callable[[Solution], bool] | None = None,
    ) -> None:
        """Raise InputError if the solutions under this name are of another equation."""
        agrees, key = True, system_key(name, parameters)
        for other, example in self._examples[name].items():
            with suppress(InputError):  # a damaged file is no witness
                if (name, text, other) in self._agreed:
                    continue
                if has_equation(example, text, parameters, solves):
                    self._agreed.add((name, text, other))
                else:
                    agrees = False
        if key in self._by_system and (claim := (key, setting_of(group))) not in self._agreed:
            with suppress(InputError):
                if setting_of(self._by_system[key].group) == setting_of(group):
                    self._agreed.add(claim)
                else:
                    agrees = False
        if not agrees:
            raise InputError(
                f"{self._path} cannot mix solutions with those of another equation named {name}; "
                "if you have edited it, use a new catalogue"
            )
