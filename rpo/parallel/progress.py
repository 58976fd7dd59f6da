"""Tell the user how a long solve is going."""

import logging
import time

from rpo.parallel.job import current_job

log = logging.getLogger("rpo")

# A solve that has itself run this long reports at this interval.
SLOW_SOLVE_SECONDS = 5.0
# A chain of quick solves reports after this much silence. A search speaks up sooner by itself.
SILENCE_SECONDS = 20.0


class _Listener(logging.Filter):
    """Notes when rpo last said anything."""

    last_heard = 0.0

    def filter(self, _: logging.LogRecord) -> bool:
        self.last_heard = time.monotonic()
        return True


_listener = _Listener()
log.addFilter(_listener)


class SolveProgress:
    """The reports of one solve. Only the first rank of a job makes them.

    Args:
        subject: What is being done, such as "refine stage at 128x96".
        goal: The residual at which it will be done.
    """

    def __init__(self, subject: str, goal: float) -> None:
        self._subject, self._goal, self._began = subject, goal, time.monotonic()

    def report(self, step: int, residual: float) -> None:
        """Log a step, if the user has been waiting for news."""
        if not ((job := current_job()) and job.leads):
            return
        now = time.monotonic()
        wait = SLOW_SOLVE_SECONDS if now - self._began >= SLOW_SOLVE_SECONDS else SILENCE_SECONDS
        if now - max(_listener.last_heard, job.began) >= wait:
            message = "%s: step %d, residual %.1e of %.0e wanted, %.0f s used"
            log.info(message, self._subject, step, residual, self._goal, now - job.began)
