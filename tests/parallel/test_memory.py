"""The memory that each rank uses, and the limits that it is checked against."""

import json
import sys
from pathlib import Path

import pytest
from helpers import launch

import rpo
from rpo.convergence.memory import available_memory


@pytest.mark.slow
def test_memory_per_rank_falls_as_estimated_and_the_results_agree(tmp_path, orbit14):
    script, growth, periods = Path(__file__).with_name("measure_memory.py"), {}, {}
    for ranks in (1, 4):
        done = launch([sys.executable, script, orbit14.file, tmp_path / str(ranks)], ranks=ranks)
        growth[ranks], estimate = json.loads(done.stdout)
        assert growth[ranks] < estimate
        periods[ranks] = rpo.Catalogue(tmp_path / str(ranks))[0].period
    assert growth[4] < 0.65**2 * growth[1]
    assert periods[4] == pytest.approx(periods[1], abs=1e-11)


SLURM = "system.slice/slurmstepd.scope/job_7"
NODES = {
    "Slurm, cgroup v2": {
        "proc/self/cgroup": f"0::/{SLURM}/step_0/user/task_3",
        "proc/self/mountinfo": "30 24 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw",
        f"sys/fs/cgroup/{SLURM}/memory.max": "2000000",
        f"sys/fs/cgroup/{SLURM}/step_0/memory.max": "3000000",
        f"sys/fs/cgroup/{SLURM}/step_0/user/task_3/memory.max": "max",
        "sys/fs/cgroup/system.slice/slurmstepd.scope/job_8/memory.max": "1000",
    },
    "Slurm, cgroup v1": {
        "proc/self/cgroup": "5:cpu,cpuacct:/\n4:memory:/slurm/uid_1/job_7/step_0\n0::/",
        "proc/self/mountinfo": "33 32 0:30 / /sys/fs/cgroup/cpu rw - cgroup cgroup rw,cpu\n"
        "36 32 0:33 / /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": "9223372036854771712",
        "sys/fs/cgroup/memory/slurm/uid_1/job_7/memory.limit_in_bytes": "2000000",
    },
    "a container": {
        "proc/self/cgroup": "4:memory:/docker/abc",
        "proc/self/mountinfo": "36 32 0:33 /docker/abc /sys/fs/cgroup/memory ro - cgroup x memory",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": "2000000",
    },
}


@pytest.mark.parametrize("node", NODES)
def test_the_limit_is_that_of_the_jobs_own_cgroup(tmp_path, node):
    assert available_memory(tmp_path) > 10**8
    for name, text in NODES[node].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert available_memory(tmp_path) == 2000000
