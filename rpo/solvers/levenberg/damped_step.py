"""The linear step of Levenberg-Marquardt: min ‖W(Jδ + r)‖² + μ‖Sδ‖², through a KSP."""

import math
from collections import deque
from functools import cache, cached_property

import numpy as np
from petsc4py import PETSc
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dsyev
from scipy.sparse import csr_matrix

from rpo.core.arrays import Array
from rpo.core.tolerances import NEGLIGIBLE, TRANSFORM_ROUND_OFF
from rpo.kernels.native import Native, Struct, ffi, library
from rpo.solvers.levenberg.normal_operator import NormalOperator
from rpo.solvers.levenberg.scalings import Scalings
from rpo.solvers.preconditioners.base import Preconditioner
from rpo.solvers.task import SolveTask
from rpo.systems.dense_block import DenseBlock
from rpo.systems.system import System

# CG stops once its recent rate of gain, kept up for as long again, would add less than this share.
WORTHWHILE_GAIN = 0.15
# That test costs an inner product and a call to Python, so it is made only this often.
CHECK_EVERY = 5
# How many earlier steps CG deflates. They hold the slow directions of the valley.
REUSED_STEPS = 4
# MATOP_MULT and MATOP_MULT_TRANSPOSE of petscmat.h.
PRODUCTS = (3, 5)


@cache
def _petsc() -> Native:
    """PETSc's C functions, from the very library that petsc4py has loaded."""
    petsc = ffi.dlopen(PETSc.__file__)
    library().use_petsc(petsc.MatShellGetContext)
    return petsc


class DampedProblem:
    """The normal equations (AᵀA + μ) y = -AᵀW r, with A = W J S⁻¹ and y = S δ.

    A has a diagonal near 1, so CG needs no preconditioner. Earlier steps are deflated: the solver
    crawls along a curved valley, and they hold its slow directions.
    """

    def __init__(self, task: SolveTask, scalings: Scalings, normal: NormalOperator) -> None:
        self._task, self._system, self._scalings, self._normal = task, task.system, scalings, normal
        self._basis = self._images = np.zeros((0, normal.size))
        self._steps: deque[Array] = deque(maxlen=REUSED_STEPS)
        self._gains, self._floor = [0.0], 0.0

    def dot(self, first: Array, second: Array) -> Array:
        return self._system.total(first @ second)

    def remember(self, step: Array) -> None:
        """Deflate this step from now on, in place of the oldest."""
        self._steps.append(step / (math.sqrt(self.dot(step, step)) or 1.0))

    def prepare(self, damping: float) -> None:
        """Set μ, and deflate the span of the remembered steps."""
        normal = self._normal
        normal.struct.c.damping, normal.struct.c.count = damping, 0
        if not self._steps:
            return
        images = normal.products(basis := np.array(self._steps))
        sizes, vectors, _ = dsyev(self.dot(basis, images.T))
        independent = sizes > NEGLIGIBLE * sizes[-1]
        whiten = (vectors[:, independent] / np.sqrt(sizes[independent])).T
        self._basis, self._images = whiten @ basis, whiten @ images
        normal.deflate(self._images)

    def step(self, ksp: PETSc.KSP, vectors: tuple[PETSc.Vec, ...], residual: Array) -> Array:
        """The y that best cancels `residual`. `vectors` are two PETSc work vectors."""
        right, solution = self._vectors = vectors
        gradient = self._normal.descent(residual)
        known = self.dot(self._basis, gradient)
        np.subtract(gradient, known @ self._images, out=right.array_w)
        self._gains = [float(known @ known)]
        ksp.solve(right, solution)
        found = solution.array_r
        return np.asarray(found + (known - self.dot(self._images, found)) @ self._basis)

    def matrix(self) -> PETSc.Mat:
        """The normal matrix, less its action on the deflated space, as a shell for one to destroy.

        A product takes some microseconds, so PETSc calls the C kernel itself.
        """
        petsc, sizes = _petsc(), (self._normal.size, PETSc.DETERMINE)
        self._shell = Struct(
            "Shell",
            product=self._normal.product,
            normal=self._normal.struct,
            read=petsc.VecGetArrayRead,
            unread=petsc.VecRestoreArrayRead,
            write=petsc.VecGetArray,
            unwrite=petsc.VecRestoreArray,
        )
        matrix = PETSc.Mat().create(self._system.comm)
        matrix.setSizes((sizes, sizes))
        matrix.setType("shell")
        handle = ffi.cast("void *", matrix.handle)
        errors = [petsc.MatShellSetContext(handle, self._shell.c)]
        errors += [
            petsc.MatShellSetOperation(handle, op, library().shell_product) for op in PRODUCTS
        ]
        if any(errors):
            raise PETSc.Error(max(errors))
        matrix.setUp()
        return matrix

    def converged(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int | None:
        """Stop when the quadratic model stops improving (Nash and Sofer 1990)."""
        if iteration % CHECK_EVERY and norm > self._floor:
            return None
        reasons = PETSc.KSP.ConvergedReason
        if not math.isfinite(norm):
            return int(reasons.DIVERGED_BREAKDOWN)
        if iteration == 0:
            self._is_cg, self._most = ksp.getType() == "cg", ksp.max_it
            self._floor = max(ksp.atol, ksp.rtol * norm)
        if norm <= self._floor:
            return int(reasons.CONVERGED_RTOL)
        if iteration >= self._most or (iteration and self._task.is_out_of_time()):
            return int(reasons.CONVERGED_ITS)
        # GMRES and its kin do not form the solution as they go, so they stop on the norm alone.
        if iteration and self._is_cg:
            gains, (right, solution) = self._gains, self._vectors
            gains.append(gains[0] + right.dot(solution))
            if iteration / CHECK_EVERY * (gains[-1] - gains[-2]) < WORTHWHILE_GAIN * gains[-1]:
                return int(reasons.CONVERGED_ITS)
        return None

    @cached_property
    def _dense_scalings(self) -> tuple[DenseBlock, csr_matrix, csr_matrix]:
        """Coordinates for a dense matrix, and W and S⁻¹ in them."""
        block, both = DenseBlock(self._system), (self._scalings.weights, self._scalings.unscale)
        weights, unscale = (block.restrict(each.operator, each.border) for each in both)
        return block, weights, unscale

    def cholesky(self) -> Preconditioner:
        """The exact inverse of the normal matrix."""
        block, weights, unscale = self._dense_scalings
        scaled_jacobian = weights @ block.matrix() @ unscale
        return _CholeskyPC(self._system, block, scaled_jacobian, self._normal.struct.c.damping)


class _CholeskyPC(Preconditioner):
    """(AᵀA + μ)⁻¹, for a matrix A in the coordinates of a dense block."""

    title = "dense Cholesky"

    def __init__(self, system: System, block: DenseBlock, matrix: Array, damping: float) -> None:
        self._system = system
        normal = dsyrk(1.0, matrix, trans=1)
        # The further shift lets the factorisation survive round-off.
        shift = damping + TRANSFORM_ROUND_OFF * normal.diagonal().max()
        normal[np.diag_indices_from(normal)] += shift
        self._block, self._factors = block, cho_factor(normal, overwrite_a=True, check_finite=False)

    def apply(self, vector: Array, out: Array) -> None:
        system, block = self._system, self._block
        out.fill(0)
        block.scatter(cho_solve(self._factors, block.gather(vector), check_finite=False), out)
        if system.template.parts > 1:
            system.coefficients(out)[...] = system.symmetrised(system.coefficients(out))
