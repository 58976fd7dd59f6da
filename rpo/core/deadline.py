"""The time limit of a job, which every long loop consults."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mpi4py.MPI import Comm


@dataclass(frozen=True)
class Deadline:
    """A moment on this process's monotonic clock. The default one never passes.

    The clocks of different nodes have unrelated origins. So each rank makes its own deadline from
    a duration, and a deadline is never sent to another rank.
    """

    moment: float = math.inf

    @classmethod
    def after(cls, seconds: float) -> Deadline:
        """The deadline that is so many seconds from now."""
        return cls(time.monotonic() + seconds)

    @property
    def remaining(self) -> float:
        """The seconds that are left on this rank, which are negative once it has passed."""
        return self.moment - time.monotonic()

    def passed(self, comm: Comm | None = None) -> bool:
        """Whether time is up. With `comm`, all its ranks call this and get the same answer."""
        if comm is None or self.moment == math.inf:
            return self.remaining < 0
        return any(comm.allgather(self.remaining < 0))

    def extended(self, seconds: float) -> Deadline:
        """The deadline that is so many seconds later."""
        return Deadline(self.moment + seconds)

    def within(self, seconds: float) -> Deadline:
        """This deadline, or the one so many seconds from now if that is sooner."""
        return Deadline(min(self.moment, time.monotonic() + seconds))


NEVER = Deadline()
