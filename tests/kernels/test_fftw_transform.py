"""The plans of the zero-padded transforms."""

import numpy as np
import pytest

import rpo
from rpo.kernels.fftw.transform import PaddedFft


def test_a_plan_that_fftw_refuses_is_an_error():
    plans = PaddedFft((1, 3), (1, 4))
    plans.padded = (1, 0)
    with pytest.raises(rpo.InputError, match="FFTW cannot plan"):
        plans._plan(0, True, [np.zeros(8, complex), np.zeros(8, complex)])
