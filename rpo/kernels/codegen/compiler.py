"""Run the C compiler, for the instruction set of this processor."""

import os
import platform
import shlex
import shutil
import subprocess
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from rpo.core.errors import InputError

# They follow the user's flags, and so override them.
_FLAGS = ("-fPIC", "-shared", "-fno-fast-math", "-fno-math-errno", "-fopenmp-simd")
# The kernels rely on NaN and on the order of their sums. These flags also link start-up code that
# would flush subnormal numbers to zero in the whole process, so they are dropped.
_UNSAFE_FLAGS = ("-Ofast", "-ffast-math", "-funsafe-math-optimizations", "-mdaz-ftz")
# The x86 instruction sets that the kernels gain from, the fastest first, with the features that
# each needs. A library for one of them runs on every node that has those features.
_INSTRUCTION_SETS = {
    "avx512": ("avx2", "fma", "bmi2", "avx512f", "avx512vl", "avx512dq"),
    "avx2": ("avx2", "fma", "bmi2"),
    "avx": ("avx",),
    "baseline": (),
}
# Flags that only add speed, tried in turn because not every compiler knows them.
_TUNINGS = (("-mtune=native", "-fcx-limited-range"), ("-mtune=native",), ())
# While the compiler runs, `build` calls back at intervals of so many seconds.
POLL_SECONDS = 0.5


@dataclass(frozen=True)
class Compiler:
    """A command that turns one C file into a shared library."""

    before: tuple[str, ...]
    """The program, and the flags that stand before the file."""
    after: tuple[str, ...]
    target: str
    """The instruction set, or "custom" if a flag such as -march chooses it."""

    @classmethod
    def from_environment(cls, libraries: Sequence[str], optimisation: str) -> "Compiler":
        """The command that CC, CPPFLAGS, CFLAGS and LDFLAGS describe."""
        before = [*(_words("CC") or ["cc"]), *_words("CPPFLAGS"), *_words("CFLAGS")]
        after = [*_words("LDFLAGS"), *_fftw_paths(), *(f"-l{name}" for name in libraries)]
        target, selection = _target(before)
        return cls((*before, *selection, optimisation, *_FLAGS), tuple(after), target)

    @property
    def is_installed(self) -> bool:
        return shutil.which(self.before[0], path=os.environ.get("PATH", os.defpath)) is not None

    def build(self, source: str, folder: Path, meanwhile: Callable[[], None]) -> Path:
        """Compile in an empty folder, and return the library.

        Raises:
            InputError: There is no compiler, or it fails.
        """
        code, library, messages = (folder / f"kernels.{kind}" for kind in ("c", "so", "log"))
        code.write_text(source, "utf-8")
        for tuning in _TUNINGS:
            command = [*self.before, *tuning, str(code), "-o", str(library), *self.after]
            if _run(command, messages, meanwhile) == 0:
                return library
        lines = messages.read_text(errors="replace").splitlines() or ["no message"]
        cause = next((line for line in lines if "error" in line or "cannot" in line), lines[0])
        raise InputError(f"cannot compile the kernels, which need FFTW and its header: {cause}")


def runnable_targets() -> list[str]:
    """The instruction sets of this processor, the fastest first."""
    features = _processor_features() or frozenset()
    return [name for name, needs in _INSTRUCTION_SETS.items() if features.issuperset(needs)]


def _target(flags: list[str]) -> tuple[str, list[str]]:
    """The name of the instruction set to compile for, and the flags that select it."""
    chosen = [flag for flag in flags if flag.startswith(("-march=", "-mcpu="))]
    # Conda's compilers come with -march=nocona, which is the baseline and no choice of the user's.
    if chosen and chosen[-1].partition("=")[2] not in ("native", "nocona", "core2"):
        return "custom", []
    if _processor_features() is None and platform.machine() == "x86_64":
        return "custom", ["-march=native"]
    target = runnable_targets()[0]
    baseline = ["-march=x86-64"] if platform.machine() == "x86_64" else []
    return target, [*baseline, *(f"-m{feature}" for feature in _INSTRUCTION_SETS[target])]


@cache
def _processor_features() -> frozenset[str] | None:
    """The flags that Linux lists for the processor; None on another system."""
    try:
        with open("/proc/cpuinfo") as lines:
            return frozenset(next((line for line in lines if line.startswith("flags")), "").split())
    except OSError:
        return None


def _words(variable: str) -> list[str]:
    try:
        words = shlex.split(os.environ.get(variable, ""))
    except ValueError as error:
        raise InputError(f"cannot read the variable {variable}: {error}") from error
    return [word for word in words if word not in _UNSAFE_FLAGS]


def _fftw_paths() -> list[str]:
    """The flags for an FFTW beside Python. A virtual environment may sit on top of conda's."""
    flags = []
    prefixes = (sys.prefix, sys.base_prefix, os.environ.get("CONDA_PREFIX", "/usr"))
    for prefix in dict.fromkeys(prefixes):
        if prefix != "/usr" and Path(prefix, "include", "fftw3.h").exists():
            flags += [f"-I{prefix}/include", f"-L{prefix}/lib", f"-Wl,-rpath,{prefix}/lib"]
    return flags


def _run(command: list[str], messages: Path, meanwhile: Callable[[], None]) -> int:
    environment = {"PATH": os.defpath, **os.environ}
    with messages.open("wb") as output:
        try:
            process = subprocess.Popen(command, stdout=output, stderr=output, env=environment)
        except OSError as error:
            raise InputError(f"no C compiler: {error}. Install one, or set CC") from error
    try:
        while True:
            try:
                return process.wait(POLL_SECONDS)
            except subprocess.TimeoutExpired:
                meanwhile()
    finally:
        process.kill()  # after an interrupt; otherwise it has ended
