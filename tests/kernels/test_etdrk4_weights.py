"""The matrix functions in the weights of ETDRK4, against SciPy and mpmath."""

import mpmath
import numpy as np
import pytest
import scipy.linalg

from rpo.domains.linear_operator import LinearOperator, exponentials
from rpo.kernels.etdrk4_weights import step_weights


@pytest.mark.parametrize("z", [1e-9, -0.3 + 2j, 4, -1e6])
def test_the_weights_are_those_of_cox_and_matthews(z):
    weights = step_weights(LinearOperator(np.array([[z + 0j]])), 1.0, np.ones((1, 1), bool))
    with mpmath.workdps(60):
        z = mpmath.mpc(z)
        full, half = mpmath.exp(z), mpmath.exp(z / 2)
        exact = [
            full,
            half,
            (half - 1) / z,
            (-4 - z + full * (4 - 3 * z + z**2)) / z**3,
            2 * (2 + z + full * (z - 2)) / z**3,
            (-4 - 3 * z - z**2 + full * (4 - z)) / z**3,
        ]
    assert weights.entries.ravel() == pytest.approx(list(map(complex, exact)), 1e-12, 1e-20)


def test_exponentials_of_stiff_and_of_small_matrices():
    rng = np.random.default_rng(0)
    matrices = rng.normal(size=(4, 3, 3)) * np.array([1e-9, 0.3, 4, 1])[:, None, None] + 0j
    matrices[3, 0, 0] = -1e7
    expected = np.array([scipy.linalg.expm(matrix) for matrix in matrices[:3]])
    np.testing.assert_allclose(exponentials(matrices)[:3], expected, rtol=1e-12, atol=1e-15)
    # The stiff variable is slaved to the others, to first order in its short time.
    slow = matrices[3, 1:, 1:] + np.outer(matrices[3, 1:, 0], matrices[3, 0, 1:]) / 1e7
    np.testing.assert_allclose(exponentials(matrices)[3, 1:, 1:], scipy.linalg.expm(slow), 1e-12)
