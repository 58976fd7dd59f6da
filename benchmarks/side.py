"""A rival's half of a race, which runs without rpo: the task and the results are JSON."""

import json
import signal
import sys
import time
from collections.abc import Callable


class Lost(BaseException):
    """A guess gave no orbit. It is no Exception, so that a rival's handlers let it pass."""


def serve(solve: Callable[..., float]) -> None:
    """Print each guess's CPU seconds, with the period that `solve` returns or why there is none."""
    task, results = json.load(sys.stdin), []
    signal.signal(signal.SIGPROF, _cut_off)
    for guess in task["guesses"]:
        began = time.process_time()
        signal.setitimer(signal.ITIMER_PROF, task["cut_off"])
        try:
            end: float | str = solve(task["method"], **guess)
            signal.setitimer(signal.ITIMER_PROF, 0)
        except Lost as loss:
            end = str(loss)
        signal.setitimer(signal.ITIMER_PROF, 0)
        results.append((time.process_time() - began, end))
    print("\n" + json.dumps(results))


def _cut_off(*_: object) -> None:
    raise Lost("cut off")
