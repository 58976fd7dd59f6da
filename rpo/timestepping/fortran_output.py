"""Keep the messages of SciPy's Fortran LSODA out of standard output, which holds our results."""

import ctypes
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

STDOUT = 1


@contextmanager
def fortran_silenced() -> Iterator[None]:
    """Discard what compiled code writes to standard output meanwhile. Python must not print."""
    if (flush := _fortran_flush()) is None:
        yield
        return
    saved, nowhere = os.dup(STDOUT), os.open(os.devnull, os.O_WRONLY)
    os.dup2(nowhere, STDOUT)
    try:
        yield
    finally:
        flush(None)
        os.dup2(saved, STDOUT)
        os.close(saved)
        os.close(nowhere)


@cache
def _fortran_flush() -> Callable[[None], object] | None:
    """What empties the Fortran buffers; None for a SciPy whose LSODA is in C, and silent."""
    try:
        from scipy.integrate import _odepack

        return ctypes.CDLL(_odepack.__file__)._gfortran_flush_i4
    except (ImportError, OSError, AttributeError):
        return None
