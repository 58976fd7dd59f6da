"""The moving-frame system as PETSc objects: a Mat shell and a PC."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from typing import TypeVar

import numpy as np
from petsc4py import PETSc

from rpo.core.arrays import Array
from rpo.domains.linear_operator import LinearOperator
from rpo.systems.system import System

Owned = TypeVar("Owned", bound=PETSc.Object)
# A diagonal entry below this share of σ says little about its row, and scales it no further.
LEAST_DIAGONAL = 0.1


@cache
def event(name: str) -> PETSc.LogEvent:
    """An event that -log_view reports."""
    return PETSc.Log.Event(f"rpo{name}")


@cache
def stage(name: str) -> PETSc.LogStage:
    """A stage that -log_view reports."""
    return PETSc.Log.Stage(f"rpo {name}")


def owned(stack: ExitStack, petsc_object: Owned) -> Owned:
    """Destroy a collective object with `stack`: the garbage collector could deadlock on it."""
    stack.callback(petsc_object.destroy)
    return petsc_object


def shell(stack: ExitStack, system: System, context: object) -> PETSc.Mat:
    """A square matrix on the system's vectors, whose products come from `context`."""
    sizes = (len(system.start), PETSc.DETERMINE)
    matrix = owned(stack, PETSc.Mat().createPython((sizes, sizes), context, comm=system.comm))
    matrix.setUp()
    return matrix


class SnesAdapter:
    """The system as SNES sees it: its callbacks, and the context of the Jacobian's Mat shell.

    With a `sigma`, SNES's unknowns are the changes from the start, times the Jacobian's diagonal.
    PETSc's own preconditioners cannot look into a shell, and with no scaling at all GMRES would
    need as many iterations as there are unknowns.
    """

    def __init__(self, system: System, sigma: float | None = None) -> None:
        self._system, self._scale, self.start = system, None, system.start
        if sigma is not None:
            system.linearise(system.start)
            self._scale = system.mean_jacobian().inverse(LEAST_DIAGONAL * sigma)
            self.start = np.zeros_like(system.start)

    def vector(self, point: PETSc.Vec) -> Array:
        """The system's vector for one of SNES's."""
        if self._scale is None:
            return point.array_r
        return self._system.start + self._scaled(point.array_r, self._scale)

    def residual(self, _: PETSc.SNES, point: PETSc.Vec, out: PETSc.Vec) -> None:
        with event("Residual"):
            out.array_w[:] = self._system.residual(self.vector(point))

    def linearise(
        self, _: PETSc.SNES, point: PETSc.Vec, jacobian: PETSc.Mat, matrix: PETSc.Mat
    ) -> None:
        with event("Linearise"):
            self._system.linearise(self.vector(point))
        matrix.assemble()
        if jacobian != matrix:
            jacobian.assemble()

    def mult(self, _: PETSc.Mat, vector: PETSc.Vec, out: PETSc.Vec) -> None:
        step = vector.array_r if self._scale is None else self._scaled(vector.array_r, self._scale)
        self._system.product(step, out.array_w)

    def multTranspose(self, _: PETSc.Mat, vector: PETSc.Vec, out: PETSc.Vec) -> None:
        result = out.array_w
        self._system.product(vector.array_r, result, transpose=True)
        if self._scale is not None:
            result[:] = self._scaled(result, self._scale.adjoint())

    def _scaled(self, vector: Array, scale: LinearOperator) -> Array:
        size = self._system.size
        return self._system.pack(scale(self._system.coefficients(vector)), vector[size:])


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

    def setUp(self, _: PETSc.PC) -> None:
        if self._apply is None or not self._still_serves():
            self._apply = None  # frees the old factors first
            with event("Factorise"):
                self._apply = self._build()

    def apply(self, _: PETSc.PC, vector: PETSc.Vec, out: PETSc.Vec) -> None:
        assert self._apply is not None
        self._apply(vector.array_r, out.array_w)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"  {self._description}\n")
