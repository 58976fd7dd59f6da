"""A preconditioner for stiff ODEs: the same Jacobian, with finite differences in time."""

import numpy as np
import scipy.sparse
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import splu

from rpo.core import fourier
from rpo.core.arrays import Array, flatten
from rpo.solvers.preconditioners.base import FactorisedPC
from rpo.systems.system import System
from rpo.timestepping.vector_field import ode_jacobians

# The backward differentiation formula of order 3, which damps a stiff direction at any step.
STENCIL = np.array([11 / 6, -3, 3 / 2, -1 / 3])
# The formula is used at this many times for each frequency, so that it is accurate on all of them.
OVERSAMPLING = 3
# A shift by this share of 1/T keeps the matrix regular, although a shift in time leaves F alone.
REGULARISATION = 1e-7


class FiniteDifferencePC(FactorisedPC):
    """Solves dv/ds/T - w(s) A(s) v = r round the loop by sparse LU, and then the border.

    Its cost is linear in the number of frequencies, and its quality does not depend on stiffness.
    """

    title = "sparse LU of backward differences in time"

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._basis = flatten(system.problem.space.basis(()))
        self._times = fourier.ladder(OVERSAMPLING * system.template.frequencies)
        try:
            self._factors = splu(self._matrix())
        except RuntimeError:  # SciPy's word for a singular matrix
            self.is_sound = False
            return
        responses = [self._solve(system.coefficients(column)) for column in system.columns]
        self._responses = np.reshape(responses, system.columns.shape)
        schur_complement = system.corner - system.rows @ self._responses.T
        self._border = lu_factor(schur_complement) if system.borders else None

    def apply(self, vector: Array, out: Array) -> None:
        system = self._system
        out[: system.size] = result = self._solve(system.coefficients(vector))
        if self._border:
            extras = lu_solve(
                self._border, vector[system.size :] - system.rows @ result, check_finite=False
            )
            out[: system.size], out[system.size :] = result - extras @ self._responses, extras
        if system.template.parts > 1:
            system.coefficients(out)[...] = system.symmetrised(system.coefficients(out))

    def _matrix(self) -> scipy.sparse.csc_matrix:
        """The operator on the real coordinates of the states at even values of s."""
        system, problem, times = self._system, self._system.problem, self._times
        loop, rows = system.loop(system.pack(system.beta, system.extras)), np.arange(times)
        generators = problem.group.linear.tangents(problem.space.basis(()))
        frame = np.tensordot(loop.drift / loop.period, generators, 1)
        blocks = ode_jacobians(problem, loop.frames(times)) + self._basis @ flatten(frame).T
        blocks *= loop.time_map.dt_ds(rows / times)[..., None, None]
        derivative = REGULARISATION * scipy.sparse.identity(times) + sum(
            scipy.sparse.coo_matrix((np.full(times, weight * times), (rows, (rows - lag) % times)))
            for lag, weight in enumerate(STENCIL)
        )
        identity = scipy.sparse.identity(len(self._basis))
        jacobians = scipy.sparse.bsr_matrix((np.nan_to_num(blocks), rows, np.arange(times + 1)))
        matrix = scipy.sparse.kron(derivative / loop.period, identity, "csc") - jacobians.tocsc()
        matrix.eliminate_zeros()
        return matrix

    def _solve(self, coefficients: Array) -> Array:
        samples = flatten(fourier.synthesise(coefficients, [self._times], [0])) @ self._basis.T
        states = self._factors.solve(samples.ravel()).reshape(samples.shape) @ self._basis
        solved = fourier.analyse(states.view(complex), [0])
        return fourier.resize(solved, [len(coefficients)], [0]).ravel().view(float)
