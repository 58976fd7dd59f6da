"""Tell the user that a long computation is still running, and what it is doing.

A background thread does the telling, so it also covers a compiler, a lock or one long call of a
library. The computation only names its stages, by which its work is counted too.
"""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rpo.core.arrays import Array
    from rpo.parallel.work import WorkByStage

log = logging.getLogger("rpo")

# The promise is a line every ten seconds. The rest is for the thread to get its turn.
SILENCE_SECONDS = 8.0


def _no_work() -> WorkByStage:
    # The command line imports this module before it has set NumPy's threads.
    from rpo.parallel.work import WorkByStage

    return WorkByStage()


@dataclass(eq=False)
class _Activity(logging.Filter):
    """What one call of rpo is doing, and when rpo last logged anything."""

    began: float = field(default_factory=time.monotonic)
    last_heard: float = field(default_factory=time.monotonic)
    stage: str = "working"
    detail: str = ""
    """The latest step of a solve. It is reported once."""

    work: WorkByStage = field(default_factory=_no_work)

    def enter(self, stage: str) -> None:
        self.work.charge(self.stage)
        self.stage, self.detail = stage, ""

    def filter(self, _: logging.LogRecord) -> bool:
        self.last_heard = time.monotonic()
        return True

    def report_until(self, finished: threading.Event) -> None:
        while not finished.wait(self.last_heard + SILENCE_SECONDS - time.monotonic()):
            now = time.monotonic()
            if now - self.last_heard >= SILENCE_SECONDS:
                news, self.detail, self.last_heard = self.detail, "", now
                log.info("%s, %.0f s used", news or f"still {self.stage}", now - self.began)


_activity: ContextVar[_Activity | None] = ContextVar("activity", default=None)


@contextmanager
def heartbeat(speaks: bool = True) -> Iterator[None]:
    """Log a line whenever rpo has been silent for `SILENCE_SECONDS`. Only the outermost one acts.

    Args:
        speaks: False on every rank of a job but the first.
    """
    if _activity.get() is not None:
        yield
        return
    activity, finished = _Activity(), threading.Event()
    previous = _activity.set(activity)
    log.addFilter(activity)
    reporter = threading.Thread(target=activity.report_until, args=(finished,), daemon=True)
    if speaks and log.isEnabledFor(logging.INFO):
        reporter.start()
    try:
        yield
    finally:
        finished.set()
        if reporter.is_alive():
            reporter.join()
        log.removeFilter(activity)
        _activity.reset(previous)


@contextmanager
def stage(doing: str) -> Iterator[None]:
    """Name what is being done, such as "computing the spectrum"."""
    activity = _activity.get() or _Activity()
    outer = activity.stage
    activity.enter(doing)
    try:
        yield
    finally:
        activity.enter(outer)


def work_by_stage() -> dict[str, Array]:
    """This rank's `work.counts` in each stage of the current job, less those of inner stages."""
    activity = _activity.get() or _Activity()
    activity.work.charge(activity.stage)
    return dict(activity.work.stages)


@dataclass(frozen=True)
class SolveProgress:
    """The progress of one solve."""

    subject: str
    """What is being done, such as "refine stage at 128x96"."""
    goal: float
    """The residual at which it will be done."""

    def report(self, step: int, residual: float) -> None:
        """Make this step the subject of the next heartbeat."""
        if activity := _activity.get():
            activity.detail = (
                f"{self.subject}: step {step}, residual {residual:.1e} of {self.goal:.0e} wanted"
            )
