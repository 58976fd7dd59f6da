"""The two-level preconditioner: dense LU on the modes of least |D|, the diagonal on the rest."""

import warnings

import numpy as np
from scipy.linalg import LinAlgWarning, lu_factor
from scipy.linalg.lapack import dgetrs

from rpo.dynamics.block import Block, mean_diagonal
from rpo.dynamics.system import System
from rpo.model.modes import Array


class TwoLevel:
    """An approximate inverse of the Jacobian, and the exact one if `coarse_modes` is None."""

    def __init__(self, system: System, coarse_modes: int | None) -> None:
        self._system = system
        diagonal = mean_diagonal(system)
        size = np.abs(diagonal)
        self._block = Block(system, size, coarse_modes)
        self._inverse = (1 / np.where(size > 0, diagonal, 1)).ravel()
        with warnings.catch_warnings():
            # A singular block shows as a failed linear solve.
            warnings.simplefilter("ignore", LinAlgWarning)
            self._factors = lu_factor(self._block.matrix(), overwrite_a=True, check_finite=False)

    def apply(self, vector: Array, out: Array) -> None:
        size = self._system.size
        np.multiply(vector[:size].view(complex), self._inverse, out=out[:size].view(complex))
        self._block.scatter(dgetrs(*self._factors, self._block.gather(vector))[0], out)
