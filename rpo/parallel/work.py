"""Count each rank's work by stage. Unlike times, the counts hold on a busy or a small machine."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from rpo.core.arrays import Array

POINTS, BYTES = 0, 1
counts = np.zeros(2)
"""This process's totals so far. The C kernels add to it too, so it is never rebound.

POINTS: each Fourier transform of one line adds its length. BYTES: the arrays in its messages.
"""


class WorkByStage:
    """The growth of the `counts`, charged to the stages in which it happened."""

    def __init__(self) -> None:
        self.stages: dict[str, Array] = defaultdict(lambda: np.zeros_like(counts))
        self._charged = counts.copy()

    def charge(self, stage: str) -> None:
        """Add all work since the last charge to this stage."""
        self.stages[stage] += counts - self._charged
        self._charged = counts.copy()


def table(ranks: Sequence[Mapping[str, Array]]) -> str:
    """The work of the busiest rank in each stage, given the stages of every rank."""
    lines = [f"{'Work of the busiest rank':<40}{'FFT points':>12}{'MPI bytes':>12}"]
    for stage in dict.fromkeys(stage for stages in ranks for stage in stages):
        most = np.max([stages[stage] for stages in ranks if stage in stages], axis=0)
        if most.any():
            lines.append(f"  {stage:<38}{most[POINTS]:>12.3g}{most[BYTES]:>12.3g}")
    return "\n".join(lines)
