"""Compile C into a shared library, and keep that in a cache."""

import hashlib
import os
import platform
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TypeVar

from rpo.core.errors import InputError

Library = TypeVar("Library")
_FLAGS = ["-O3", "-fPIC", "-shared", "-fno-math-errno", "-fopenmp-simd"]
# Tried in turn: not every compiler knows every flag.
_TUNINGS = [["-march=native", "-fcx-limited-range"], ["-march=native"], []]


def compiled(source: str, libraries: list[str], load: Callable[[str], Library]) -> Library:
    """Load the library with this source, building it unless the cache has a sound copy.

    A file is named for its source and for its own content, since loading a damaged library could
    crash. A cache that cannot be written or run from, as on many compute nodes, is bypassed.
    """
    command = _command(libraries)
    key = _digest(repr((source, command, _processor())).encode())
    folder = _cache_folder()
    with suppress(OSError):
        for path in folder.glob(f"{key}-*.so"):
            if path.stem.endswith(_digest(path.read_bytes())):
                return load(str(path))
    with tempfile.TemporaryDirectory(prefix="rpo-") as scratch:
        built = _compile(command, source, Path(scratch))
        content = built.read_bytes()
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder) as drafts:
                (draft := Path(drafts, "draft")).write_bytes(content)
                # Renaming is atomic, so ranks may race.
                return load(str(draft.replace(folder / f"{key}-{_digest(content)}.so")))
        try:
            return load(str(built))
        except OSError as error:
            raise InputError(
                f"cannot load the compiled kernels from {folder} or {Path(scratch).parent}: "
                f"{error}. Set RPO_CACHE to a folder whose files may be run"
            ) from error


def _command(libraries: list[str]) -> tuple[list[str], list[str]]:
    """What stands before the source file and what stands after it."""
    before = [os.environ.get(name, "") for name in ("CPPFLAGS", "CFLAGS")]
    after = shlex.split(os.environ.get("LDFLAGS", ""))
    # A virtual environment may sit on top of conda's, which has FFTW.
    prefixes = (sys.prefix, sys.base_prefix, os.environ.get("CONDA_PREFIX", "/usr"))
    for prefix in dict.fromkeys(prefixes):
        if prefix != "/usr" and Path(prefix, "include", "fftw3.h").exists():
            after += [f"-I{prefix}/include", f"-L{prefix}/lib", f"-Wl,-rpath,{prefix}/lib"]
    compiler = shlex.split(" ".join([os.environ.get("CC", "cc"), *before]))
    return [*compiler, *_FLAGS], [*after, *(f"-l{name}" for name in libraries)]


def _compile(command: tuple[list[str], list[str]], source: str, folder: Path) -> Path:
    environment = {"PATH": os.defpath, **os.environ}
    (folder / "kernels.c").write_text(source, "utf-8")
    files = [str(folder / "kernels.c"), "-o", str(folder / "kernels.so")]
    for tuning in _TUNINGS:
        try:
            result = subprocess.run(
                [*command[0], *tuning, *files, *command[1]],
                capture_output=True,
                text=True,
                env=environment,
            )
        except OSError as error:
            raise InputError(f"no C compiler: {error}. Install one, or set CC") from error
        if result.returncode == 0:
            return folder / "kernels.so"
    lines = result.stderr.splitlines() or ["no message"]
    cause = next((line for line in lines if "error" in line or "cannot" in line), lines[0])
    raise InputError(f"cannot compile the kernels, which need FFTW and its header: {cause}")


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:20]


def _cache_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("RPO_CACHE") or Path(home, "rpo"))


@cache
def _processor() -> str:
    """What -march=native depends on, since the nodes that share a cache may differ."""
    try:
        with open("/proc/cpuinfo") as lines:
            return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    except OSError:
        return platform.processor()
