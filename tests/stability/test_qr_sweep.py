"""The ranks divide the work of carrying perturbations around an orbit."""

import sys
from pathlib import Path

import pytest
from helpers import launch


@pytest.mark.slow
def test_ranks_that_outnumber_the_simd_batches_share_the_grid():
    script = Path(__file__).with_name("ranks_qr_sweep.py")
    assert float(launch([sys.executable, script], ranks=8, RPO_LARGE="1").stdout) < 0.2
