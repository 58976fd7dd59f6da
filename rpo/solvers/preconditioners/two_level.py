"""The two-level preconditioner: dense LU on the modes of least |D|, the diagonal on the rest."""

import numpy as np
from scipy.linalg.lapack import get_lapack_funcs

from rpo.core.arrays import Array
from rpo.solvers.preconditioners.base import FactorisedPC
from rpo.systems.dense_block import DenseBlock
from rpo.systems.system import System


class TwoLevelPC(FactorisedPC):
    """Solves exactly on the border and `coarse_modes` coefficients; None stands for all."""

    title = "two-level: dense LU on the coarse modes, and the diagonal on the rest"

    def __init__(self, system: System, coarse_modes: int | None) -> None:
        super().__init__(system)
        diagonal = system.mean_jacobian()
        size = diagonal.moduli()
        if diagonal.coupled:
            size[...] = size.min(axis=1, keepdims=True)
        self._block = DenseBlock(system, size, coarse_modes)
        self._inverse = diagonal.inverse()
        # Applying the factors is bound by memory, and single precision is ample for GMRES.
        self._precision = np.float64 if self._block.is_whole else np.float32
        matrix = self._block.matrix().astype(self._precision, copy=False)
        factorise, self._substitute = get_lapack_funcs(("getrf", "getrs"), (matrix,))
        self._factors = factorise(matrix, overwrite_a=True)[:2]

    def apply(self, vector: Array, out: Array) -> None:
        system = self._system
        result = system.coefficients(out)
        result[...] = self._inverse(system.coefficients(vector))
        right = self._block.gather(vector).astype(self._precision)
        self._block.scatter(self._substitute(*self._factors, right)[0], out)
        if system.template.parts > 1:  # the block need not hold all the images of its modes
            result[...] = system.symmetrised(result)


class DenseLU(TwoLevelPC):
    """The exact inverse of the Jacobian."""

    title = "dense LU"

    def __init__(self, system: System) -> None:
        super().__init__(system, None)

    def update(self) -> bool:
        return False
