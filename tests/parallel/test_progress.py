"""The heartbeat. Each test waits for a line, so none depends on how fast the machine is."""

import logging
import queue
import threading

import pytest

from rpo.parallel import progress, work
from rpo.parallel.job import job


@pytest.fixture
def lines(monkeypatch, caplog):
    monkeypatch.setattr(progress, "SILENCE_SECONDS", 0.01)
    caplog.set_level(logging.INFO, "rpo")
    heard, handler = queue.Queue(), logging.Handler()
    handler.emit = lambda record: heard.put(record.getMessage())
    progress.log.addHandler(handler)
    yield heard
    progress.log.removeHandler(handler)


def wait_for(lines, start):
    for _ in range(1000):
        if lines.get(timeout=60).startswith(start):
            return
    pytest.fail(f"no line starts with {start!r}")


def test_a_job_reports_its_stage_while_it_is_blocked(lines):
    threads = threading.active_count()
    with job(), progress.stage("following the branch"):
        with job(), progress.stage("compiling"):
            assert threading.active_count() == threads + 1
            wait_for(lines, "still compiling, ")
        wait_for(lines, "still following the branch, ")
        progress.SolveProgress("refine stage at 8x8", 1e-9).report(3, 2e-4)
        wait_for(lines, "refine stage at 8x8: step 3, residual 2.0e-04 of 1e-09 wanted")
        wait_for(lines, "still following the branch, ")
    assert threading.active_count() == threads


def test_other_ranks_and_quiet_scripts_start_no_thread(lines, caplog):
    threads = threading.active_count()
    with progress.heartbeat(speaks=False), job():
        assert threading.active_count() == threads
    caplog.set_level(logging.WARNING, "rpo")
    with job():
        assert threading.active_count() == threads


def test_work_is_charged_to_the_innermost_stage():
    with job():
        with progress.stage("solving"):
            work.counts[work.POINTS] += 5
            with progress.stage("verifying"):
                work.counts += 2
            work.counts[work.POINTS] += 1
        stages = progress.work_by_stage()
    rows = [line.split() for line in work.table([stages, {"verifying": [1, 9]}]).splitlines()]
    assert rows[1:] == [["solving", "6", "0"], ["verifying", "2", "9"]]
