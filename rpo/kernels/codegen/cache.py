"""The folder of compiled libraries, which the ranks and nodes of a cluster share.

A library is named SOURCE-TARGET-COMMAND-TOKEN-CONTENT.so. TARGET is its instruction set, TOKEN is
random, and the rest are digests. Because of the token, no file is ever replaced: on NFS that would
crash the processes that have loaded it. Because of the last digest, a damaged file is never loaded.
"""

import hashlib
import logging
import os
import platform
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import TypeVar

from rpo.core.errors import InputError
from rpo.kernels.codegen.compiler import POLL_SECONDS, Compiler, runnable_targets
from rpo.parallel.progress import stage

log = logging.getLogger("rpo")
Library = TypeVar("Library")

# A compilation is announced once it has taken so many seconds. Most are done before that.
ANNOUNCE_SECONDS = 2.0
# The owner of a lock touches it at each poll. After this many polls without that, it has died.
ABANDONED_POLLS = 10
# A waiting process looks this often in each poll, so that a short compilation costs it little.
LOOKS_PER_POLL = 10


def compiled(
    source: str, libraries: Sequence[str], load: Callable[[str], Library], optimisation: str = "-O3"
) -> Library:
    """Load the library with this source, and build it first unless the cache has a sound copy.

    Of the processes that need it at the same time, one compiles and the others wait. With no
    compiler, any copy serves that this processor can run. A cache that cannot be written or run
    from is bypassed.

    Raises:
        InputError: The library can be neither found nor built.
    """
    compiler, folder = Compiler.from_environment(libraries, optimisation), cache_folder()
    source_key = _digest(f"{platform.machine()} {source}".encode())
    key = f"{source_key}-{compiler.target}-{_digest(repr(compiler).encode())}"
    if (library := _load_any(folder, [key], load)) is not None:
        return library
    if not compiler.is_installed:
        keys = [f"{source_key}-{target}" for target in runnable_targets()]
        if (library := _load_any(folder, keys, load)) is not None:
            return library
        raise InputError(
            f"no C compiler {compiler.before[0]!r}, and {folder} lacks these kernels for this "
            "processor. Install one or set CC, or run `rpo check` on the problem where there is "
            "one, with the same RPO_CACHE"
        )
    with stage("compiling the kernels"), _lock(folder / f"{key}.lock") as keep_lock:
        if (library := _load_any(folder, [key], load)) is not None:
            return library
        began = time.monotonic()

        def meanwhile() -> None:
            keep_lock()
            if time.monotonic() - began > ANNOUNCE_SECONDS:
                _announce_once(folder)

        with tempfile.TemporaryDirectory(prefix="rpo-") as scratch:
            built = compiler.build(source, Path(scratch), meanwhile)
            with suppress(OSError):
                return load(str(_store(built, folder, key)))
            try:
                return load(str(built))
            except OSError as error:
                raise InputError(
                    f"cannot load the compiled kernels from {folder} or {Path(scratch).parent}: "
                    f"{error}. Set RPO_CACHE to a folder whose files may be run"
                ) from error


def cache_folder() -> Path:
    """Where the libraries are kept. It need not exist."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("RPO_CACHE") or Path(home, "rpo"))


def _load_any(folder: Path, keys: list[str], load: Callable[[str], Library]) -> Library | None:
    """The first sound library whose name starts with one of the keys."""
    try:
        names = sorted(name for name in os.listdir(folder) if name.endswith(".so"))
    except OSError:
        return None
    for path in (folder / name for key in keys for name in names if name.startswith(f"{key}-")):
        with suppress(OSError):
            if path.stem.endswith(_digest(path.read_bytes())):
                return load(str(path))
    return None


def _store(built: Path, folder: Path, key: str) -> Path:
    """Copy a library into the cache, where it appears whole or not at all."""
    content = built.read_bytes()
    with tempfile.TemporaryDirectory(dir=folder) as drafts:
        draft = Path(drafts, "draft")
        draft.write_bytes(content)
        return draft.rename(folder / f"{key}-{os.urandom(4).hex()}-{_digest(content)}.so")


@contextmanager
def _lock(path: Path) -> Iterator[Callable[[], None]]:
    """Wait for whoever is building the same library. Yields what to call to keep the lock.

    The lock is a directory, since `flock` does not reach across nodes on every file system. It
    only saves work, so a process goes ahead if it cannot be made.
    """

    def touch() -> None:
        with suppress(OSError):
            os.utime(path)

    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        _acquire(path)
    try:
        yield touch
    finally:
        with suppress(OSError):
            path.rmdir()


def _acquire(path: Path) -> None:
    """Make the directory, or take it over once its time stamp has stopped changing."""
    stamp, unchanged = 0, 0
    while unchanged < ABANDONED_POLLS * LOOKS_PER_POLL:
        with suppress(FileExistsError):
            return path.mkdir()
        time.sleep(POLL_SECONDS / LOOKS_PER_POLL)
        with suppress(FileNotFoundError):
            previous, stamp = stamp, path.lstat().st_mtime_ns
            unchanged = unchanged + 1 if stamp == previous else 0


@cache
def _announce_once(folder: Path) -> None:
    log.info("compiling kernels, which are kept in %s for later runs", folder)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:20]
