"""The moving-frame system as PETSc objects: a Mat shell and a PC."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

import numpy as np
from petsc4py import PETSc

from rpo.core.arrays import Array
from rpo.domains.linear_operator import LinearOperator
from rpo.parallel import progress
from rpo.solvers.preconditioners.base import Preconditioner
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

    SNES's unknowns are the system's own vector.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self._observers: list[Callable[[Array, Array], None]] = []

    def vector(self, unknowns: PETSc.Vec) -> Array:
        """The system's vector that SNES's unknowns stand for."""
        return np.asarray(unknowns.array_r)

    def assign(self, unknowns: PETSc.Vec, vector: Array) -> None:
        """Make SNES's unknowns stand for the system's `vector`."""
        unknowns.array_w[:] = vector

    def step(self, change: PETSc.Vec) -> Array:
        """The change of the system's vector for a change of SNES's unknowns."""
        return np.asarray(change.array_r)

    @contextmanager
    def observing(self, observer: Callable[[Array, Array], None]) -> Iterator[None]:
        """Show `observer` the pair (z, J z) of every product that PETSc asks for meanwhile."""
        self._observers.append(observer)
        try:
            yield
        finally:
            self._observers.pop()

    def residual(self, _: PETSc.SNES, unknowns: PETSc.Vec, out: PETSc.Vec) -> None:
        with event("Residual"):
            out.array_w[:] = self._system.residual(self.vector(unknowns))

    def linearise(
        self, _: PETSc.SNES, unknowns: PETSc.Vec, jacobian: PETSc.Mat, matrix: PETSc.Mat
    ) -> None:
        with event("Linearise"):
            self._system.linearise(self.vector(unknowns))
        matrix.assemble()
        if jacobian != matrix:
            jacobian.assemble()

    def mult(self, _: PETSc.Mat, change: PETSc.Vec, out: PETSc.Vec) -> None:
        step, image = self.step(change), out.array_w
        self._system.product(step, image)
        for observer in self._observers:
            observer(step, image)

    def multTranspose(self, _: PETSc.Mat, vector: PETSc.Vec, out: PETSc.Vec) -> None:
        self._system.product(vector.array_r, out.array_w, transpose=True)


class ScaledSnesAdapter(SnesAdapter):
    """SNES's unknowns are the changes from the start, times the diagonal of the Jacobian.

    This is for PETSc's own preconditioners. They cannot look into a shell, and with no scaling at
    all GMRES would need as many iterations as there are unknowns.
    """

    def __init__(self, system: System, sigma: float) -> None:
        super().__init__(system)
        system.linearise(system.start)
        self._inverse_diagonal = system.mean_jacobian().inverse(LEAST_DIAGONAL * sigma)
        self._diagonal = self._inverse_diagonal.inverse()

    def vector(self, unknowns: PETSc.Vec) -> Array:
        return self._system.start + self.step(unknowns)

    def assign(self, unknowns: PETSc.Vec, vector: Array) -> None:
        unknowns.array_w[:] = self._apply(self._diagonal, vector - self._system.start)

    def step(self, change: PETSc.Vec) -> Array:
        return self._apply(self._inverse_diagonal, change.array_r)

    def multTranspose(self, matrix: PETSc.Mat, vector: PETSc.Vec, out: PETSc.Vec) -> None:
        super().multTranspose(matrix, vector, out)
        result = out.array_w
        result[:] = self._apply(self._inverse_diagonal.adjoint(), result)

    def _apply(self, operator: LinearOperator, vector: Array) -> Array:
        """Apply `operator` to the coefficients in a vector, and leave its border as it is."""
        system = self._system
        return system.pack(operator(system.coefficients(vector)), vector[system.size :])


class PCAdapter:
    """The context of a PC of type `python`. It calls `build` whenever it needs a new one."""

    def __init__(self, build: Callable[[], Preconditioner]) -> None:
        self._build = build
        self._preconditioner: Preconditioner | None = None

    def setUp(self, _: PETSc.PC) -> None:
        with event("Factorise"), progress.stage("setting up the preconditioner"):
            if not (self._preconditioner and self._preconditioner.update()):
                self._preconditioner = None  # frees the old factors first
                self._preconditioner = self._build()

    def apply(self, _: PETSc.PC, vector: PETSc.Vec, out: PETSc.Vec) -> None:
        assert self._preconditioner is not None
        self._preconditioner.apply(vector.array_r, out.array_w)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if self._preconditioner:
            viewer.printfASCII(f"  {self._preconditioner.title}\n")
