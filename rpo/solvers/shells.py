"""The moving-frame system as PETSc objects: a Mat shell and a PC."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from typing import Any

from petsc4py import PETSc

from rpo.dynamics.system import System
from rpo.model.modes import Array


@cache
def event(name: str) -> Any:
    """An event that -log_view reports."""
    return PETSc.Log.Event(f"rpo{name}")


@cache
def stage(name: str) -> Any:
    """A stage that -log_view reports."""
    return PETSc.Log.Stage(f"rpo {name}")


def owned(stack: ExitStack, petsc_object: Any) -> Any:
    """Destroy a collective object with `stack`: the garbage collector could deadlock on it."""
    stack.callback(petsc_object.destroy)
    return petsc_object


def shell(stack: ExitStack, system: System, context: object) -> Any:
    """A square matrix on the system's vectors, whose products come from `context`."""
    sizes = (len(system.start), PETSc.DETERMINE)
    matrix = owned(stack, PETSc.Mat().createPython((sizes, sizes), context, comm=system.comm))
    matrix.setUp()
    return matrix


class Jacobian:
    def __init__(self, system: System) -> None:
        self._system = system

    def mult(self, _: Any, vector: Any, out: Any) -> None:
        self._system.product(vector.array_r, out.array_w)

    def multTranspose(self, _: Any, vector: Any, out: Any) -> None:
        self._system.product(vector.array_r, out.array_w, transpose=True)


class Preconditioner:
    """A PC that calls `build` when PETSc sets it up, unless what it has `still_serves`."""

    def __init__(
        self,
        description: str,
        build: Callable[[], Callable[[Array, Array], None]],
        still_serves: Callable[[], bool] = lambda: False,
    ) -> None:
        self._description, self._build, self._still_serves = description, build, still_serves
        self._apply: Callable[[Array, Array], None] | None = None

    def setUp(self, _: Any) -> None:
        if self._apply is None or not self._still_serves():
            self._apply = None  # frees the old factors first
            with event("Factorise"):
                self._apply = self._build()

    def apply(self, _: Any, vector: Any, out: Any) -> None:
        assert self._apply is not None
        self._apply(vector.array_r, out.array_w)

    def view(self, _: Any, viewer: Any) -> None:
        viewer.printfASCII(f"  {self._description}\n")
