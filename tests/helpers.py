import contextlib
import io
import json
import os
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import sympy

import rpo
from rpo.cli.main import main
from rpo.orbits.loop import Loop
from rpo.systems.system import System

ROOT = Path(__file__).parent.parent
RPO = [sys.executable, "-m", "rpo"]
# Given explicitly, since MPI adds variables to this process that would confuse another mpirun.
ENVIRONMENT = {
    **os.environ,
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ.get('PATH', os.defpath)}",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def launch(words, ranks=None, status=0, cwd=None, **variables):
    launcher = ["mpirun", "-n", str(ranks)] if ranks else []
    process = _spawn([*launcher, *words], cwd=cwd, start_new_session=True, variables=variables)
    try:
        output = process.communicate(timeout=280)
    except BaseException:
        os.killpg(process.pid, signal.SIGTERM)  # a shell's children too
        raise
    done = subprocess.CompletedProcess(process.args, process.returncode, *output)
    assert done.returncode == status, done.stdout + done.stderr
    return done


def run(*arguments, **options):
    return launch([*RPO, *arguments], **options)


def command(line, status=0):
    """What a command prints. It runs in this process, which saves starting Python and PETSc."""
    words = shlex.split(line) if isinstance(line, str) else list(map(str, line))
    with contextlib.redirect_stdout(printed := io.StringIO()):
        assert main(words) == status, line
    return printed.getvalue()


def start(*arguments):
    return _spawn([*RPO, *arguments], {})


def _spawn(words, variables, **options):
    return subprocess.Popen(
        list(map(str, words)),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=ENVIRONMENT | variables,
        **options,
    )


def listing(path, *flags):
    return json.loads(command(["list", path, "--json", *flags]))


def random_loop(problem, seed, nx=8, nt=6):
    rng, space = np.random.default_rng(seed), problem.space
    shape = (nt - 1, len(space.fields), *space.domain.cube(nx - 1))
    coefficients = (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(np.prod(shape))
    return Loop(
        problem.group, coefficients, rng.uniform(0.5, 2), rng.normal(size=len(problem.group))
    ).projected()


def linearised(problem, loop, **options):
    system = System(problem, loop, **options)
    system.linearise(system.start)
    return system


def product(system, vector, transpose=False):
    system.product(vector, out := np.empty_like(vector), transpose)
    return out


def awkward(a=0.3):
    """Three dimensions, both kinds of field, forcing, mixed derivatives and no polynomial."""
    x, y, z = rpo.coordinates("x y z")
    u, w = rpo.real_fields("u", x, y, z), rpo.complex_fields("w", x, y, z)
    laplacian = lambda f: f.diff(x, 2) + f.diff(y, 2) + f.diff(z, 2)  # noqa: E731
    return rpo.Equation(
        {
            u: laplacian(u)
            + sympy.sin(u) * sympy.cos(x)
            + a * abs(w.diff(y)) ** 2
            + (u**2).diff(x, z),
            w: laplacian(w) + sympy.I * w * sympy.exp(u) / (1 + abs(w) ** 2) + u.diff(z) * w,
        },
        domain={x: 2 * sympy.pi, y: 5, z: 7},
        symmetries={"phi": rpo.Rotation({w: sympy.I * w}), "S": rpo.Translation(y)},
    )
