"""Report the versions in use, and diagnose what commonly goes wrong with an installation."""

import os
import platform
import shutil
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path

import rpo
from rpo.core.errors import InputError

LIBRARIES = ("numpy", "scipy", "sympy", "h5py", "matplotlib", "mpi4py", "mpi4py_fft", "petsc4py")
_COUNT_RANKS = "from mpi4py import MPI; print(f'ranks {MPI.COMM_WORLD.size}')"
_USE_FFTW = "#include <fftw3.h>\nvoid trial(void) { fftw_cleanup(); }\n"
# Open MPI would otherwise refuse this harmless trial as root, or on one core.
_PERMISSIONS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def doctor(_: Namespace) -> int:
    """`rpo doctor`. Its status is 1 if any check finds a fault."""
    print(f"rpo {rpo.__version__} on Python {platform.python_version()}")
    checks: dict[str, Callable[[], str]] = {
        **{name: partial(_version, name) for name in LIBRARIES},
        "mpirun": _mpirun,
        "PETSc": _petsc,
        "BLAS": _blas,
        "compiler": _compiler,
    }
    faults = 0
    for name, check in checks.items():
        try:
            print(f"ok     {name}: {check()}")
        except Exception as error:
            print(f"FAULT  {name}: {' '.join(str(error).split())}")
            faults += 1
    return int(faults > 0)


def _version(library: str) -> str:
    return str(import_module(library).__version__)


def _mpirun() -> str:
    if not (launcher := shutil.which("mpirun")):
        raise InputError("not on the PATH; rpo will run on one rank only")
    command = [launcher, "-n", "2", sys.executable, "-c", _COUNT_RANKS]
    trial = subprocess.run(
        command, capture_output=True, text=True, timeout=60, env=_PERMISSIONS | os.environ
    )
    from mpi4py import MPI

    library = MPI.Get_library_version().replace("\n", ",").split(",")[0].strip("\0 ")
    if trial.stdout.count("ranks 1"):
        raise InputError(
            f"{launcher} does not match the MPI library, {library}: it starts separate jobs of one "
            "rank each. Put that library's own mpirun first on the PATH"
        )
    if trial.stdout.count("ranks 2") != 2:
        raise InputError(f"{launcher} cannot start two ranks of {library}: {trial.stderr[:300]}")
    return f"{launcher} matches {library}"


def _petsc() -> str:
    from petsc4py import PETSc

    from rpo.solvers.petsc_options import require_real_doubles

    require_real_doubles(PETSc.ScalarType)
    return f"{'.'.join(map(str, PETSc.Sys.getVersion()))}, real, double precision"


def _blas() -> str:
    import scipy.linalg  # noqa: F401 - it may bring a BLAS of its own
    from threadpoolctl import threadpool_info

    from rpo.core.threads import VARIABLES

    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    threads = max((pool["num_threads"] for pool in pools), default=1)
    asked = [f"{name}={os.environ[name]}" for name in VARIABLES if os.environ.get(name, "1") != "1"]
    if threads > 1 or asked:
        raise InputError(
            f"too many threads ({', '.join(asked) or threads}): with a rank on each core they "
            "would fight for the cores. Unset the variable, or set it to 1"
        )
    library = pools[0] if pools else {"internal_api": "unknown library"}
    kernels = f" with {library['architecture']} kernels" if library.get("architecture") else ""
    return f"{library['internal_api']}{kernels}, one thread for each rank"


def _compiler() -> str:
    from rpo.kernels.codegen.cache import cache_folder
    from rpo.kernels.codegen.compiler import Compiler
    from rpo.kernels.native import library

    compiler = Compiler.from_environment(["fftw3"], "-O0")
    if not compiler.is_installed:
        raise InputError(
            f"no C compiler {compiler.before[0]!r}. Install one, or set CC. Without one, only the "
            f"problems that `rpo check` has compiled into {cache_folder()} will run"
        )
    # The cache may hold the kernels already, so loading them would not try the compiler.
    with tempfile.TemporaryDirectory(prefix="rpo-") as scratch:
        compiler.build(_USE_FFTW, Path(scratch), lambda: None)
    library()
    return (
        f"{compiler.before[0]} builds kernels against FFTW, for the {compiler.target} instruction "
        f"set, in {cache_folder()}"
    )
