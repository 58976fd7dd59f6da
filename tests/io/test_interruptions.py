"""Nothing is lost when a job is killed, shares its catalogue, or runs out of disk."""

import signal
import sys
import time

import pytest
from helpers import launch, run, start

import rpo
from rpo.cli.main import main
from rpo.io.catalogue.journal import Journal

SEARCH = ("search", "lorenz", "--period", 1, 6)


def wait_for(condition, process):
    while not condition():
        assert process.poll() is None, process.communicate()
        time.sleep(0.005)


def claims(folder):
    return sum(event == "claimed" for event, *_ in Journal(folder).new_entries())


@pytest.mark.slow
def test_a_search_survives_every_signal_and_takes_new_guesses(tmp_path):
    for number in (signal.SIGKILL, signal.SIGTERM, signal.SIGINT):
        before, taken = set(tmp_path.glob("*.h5")), claims(tmp_path)
        process = start(*SEARCH, "--minutes", 4, "-o", tmp_path)
        wait_for(lambda before=before: len(set(tmp_path.glob("*.h5")) - before) > 1, process)
        process.send_signal(number)
        assert "Traceback" not in process.communicate()[1] and process.returncode != 0
        catalogue = rpo.Catalogue(tmp_path)
        assert not catalogue.damaged and all(map(rpo.verify, catalogue))
        assert all(s.settings["trajectory"] >= taken for s in catalogue if s.file not in before)


@pytest.mark.slow
def test_two_jobs_share_a_catalogue(tmp_path):
    jobs = [start(*SEARCH, "--count", 12, "-o", tmp_path) for _ in range(2)]
    announced = sum(job.communicate()[1].count("found lorenz orbit") for job in jobs)
    periods = [round(s.period, 6) for s in rpo.Catalogue(tmp_path) if s.kind == "orbit"]
    assert announced == len(periods) == len(set(periods)) == 12


def test_a_write_that_runs_out_of_room_harms_nothing(tmp_path, lorenz_orbit, orbit14):
    rpo.Catalogue(tmp_path).add(lorenz_orbit)
    command = ["merge", str(orbit14.file), "-o", str(tmp_path)]
    script = f"""
import resource, sys
from rpo.cli.main import main
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
sys.exit(main({command!r}))
"""
    done = launch([sys.executable, "-B", "-c", script], status=1)
    assert done.stderr.startswith("rpo: File too large") and len(done.stderr.splitlines()) == 1
    with (tmp_path / ".rpo" / "journal").open("a") as journal:
        journal.write('["sighted", "half a li')
    assert [s.problem for s in rpo.Catalogue(tmp_path)] == ["lorenz"] and not rpo.Catalogue(
        tmp_path
    ).damaged
    assert main(command) == 0
    assert len(rpo.Catalogue(tmp_path)) == 2


@pytest.mark.slow
def test_a_long_refinement_resumes(tmp_path, orbit14):
    coarse = rpo.refine(orbit14, tmp_path / "coarse", resolution=(24, 16))
    command = ("refine", coarse.file, "--resolution", 512, 256, "-o", tmp_path / "fine")
    process = start(*command)
    wait_for(lambda: list(tmp_path.glob("fine/.rpo/refining-*")), process)
    process.kill()
    process.communicate()
    assert "resuming" in run(*command).stderr
    assert rpo.Catalogue(tmp_path / "fine")[0].period == pytest.approx(orbit14.period, abs=1e-10)
    assert not list(tmp_path.glob("fine/.rpo/refining-*"))
