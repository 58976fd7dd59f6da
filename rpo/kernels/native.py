"""Call the C kernels through cffi. Both languages read their structures from the same headers."""

import math
import traceback
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import cffi
import numpy as np
from numpy.typing import DTypeLike

from rpo.core.arrays import Array, Shape
from rpo.domains.linear_operator import LinearOperator
from rpo.kernels.codegen.cache import compiled
from rpo.parallel.ranks import RankGroup

if TYPE_CHECKING:
    from rpo.parallel.job import Comm

Native: TypeAlias = Any
"""A C object. cffi makes their types at run time."""
Members: TypeAlias = dict[str, object]
"""The members of a C structure, by name."""

# The bytes in a cache line, which is also enough for the widest SIMD loads.
ALIGNMENT = 64

_FOLDER = Path(__file__).parent
_PREAMBLE = """#include <complex.h>
#include <math.h>
#include <stddef.h>
#include <string.h>
#ifndef CMPLX
#define CMPLX(x, y) __builtin_complex((double)(x), (double)(y))
#endif
#define INLINE static inline __attribute__((always_inline))
#define FOR(index, count) for (ptrdiff_t index = 0; index < (count); index++)
#define FOR_INDEPENDENT(index, count) _Pragma("GCC ivdep") FOR(index, count)
"""


def source_of(*names: str) -> str:
    """The text of some C files of this package, one after another."""
    return "\n".join((_FOLDER / name).read_text("utf-8") for name in names)


ffi: Native = cffi.FFI()
ffi.cdef(source_of("kernels.h", "jacobian.h"))
_ARRAY_TYPES = {
    np.dtype(complex): ffi.typeof("number[]"),
    np.dtype(float): ffi.typeof("double[]"),
    np.dtype(np.float32): ffi.typeof("float[]"),
}


@cache
def library() -> Native:
    """The kernels in double precision, which all equations share."""
    source = source_of(
        "fftw/transform.c",
        "linear_operator.c",
        "nonlinear_operator.c",
        "etdrk4_step.c",
        "etdrk4.c",
        "propagate.c",
        "jacobian.h",
        "jacobian.c",
    )
    return load(f"typedef double real;\n{source}", "fftw3")


def load(source: str, *libraries: str, optimisation: str = "-O3") -> Native:
    """Compile and load C that may use everything in kernels.h."""
    whole = _PREAMBLE + source_of("kernels.h") + source
    return compiled(whole, [*libraries, "m"], ffi.dlopen, optimisation)


def pointer(array: Array | None) -> Native:
    """A contiguous array's data, with its type, which cffi checks wherever the pointer is used."""
    return ffi.NULL if array is None else ffi.from_buffer(_ARRAY_TYPES[array.dtype], array)


def as_array(numbers: Native, shape: Shape) -> Array:
    """A view of the complex numbers at a C pointer."""
    size = math.prod(shape) * np.dtype(complex).itemsize
    return np.frombuffer(ffi.buffer(numbers, size), complex).reshape(shape)


class Struct:
    """A structure of the headers, which keeps alive whatever its members point to.

    Members may be given as arrays, operators, other structures, dictionaries of members, lists of
    those, or None for NULL. `c` is the pointer that C functions take.
    """

    def __init__(self, name: str, **members: object) -> None:
        self.c: Native = ffi.new(f"{name} *")
        self._kept: dict[str, object] = {}
        self.set(**members)

    def keep(self, owner: object) -> None:
        """Keep alive the owner of memory that a member leads to through other pointers."""
        self._kept[str(id(owner))] = owner

    def set(self, **members: object) -> None:
        for name, value in members.items():
            kept = [value]
            setattr(self.c, name, _converted(value, kept))
            self._kept[name] = kept


class StructArray:
    """An array of structures, each given by its members as for `Struct`."""

    def __init__(self, name: str, items: Iterable[Members]) -> None:
        members = list(items)
        self._kept: list[object] = [members]
        self.c: Native = ffi.new(f"{name}[]", _converted(members, self._kept))


def _converted(value: object, kept: list[object]) -> Native:
    """A member in the form that cffi takes. Arrays that had to be copied are added to `kept`."""
    if isinstance(value, LinearOperator):
        fields, modes = value.entries.shape[-2:]
        entries = np.ascontiguousarray(value.entries, complex)
        kept.append(entries)
        value = {"fields": fields, "modes": modes, "coupled": value.coupled, "entries": entries}
    if isinstance(value, dict):
        return {name: _converted(item, kept) for name, item in value.items()}
    if isinstance(value, list):
        return [_converted(item, kept) for item in value]
    if isinstance(value, Struct | StructArray):
        return value.c
    if value is None or isinstance(value, np.ndarray):
        return pointer(value)
    return value


def collective_callback(signature: str, comm: "Comm", function: Callable[..., None]) -> Native:
    """A C function that calls Python. C would go on after an exception, so that ends the job."""

    def abort(_: type, error: BaseException, __: object) -> None:
        traceback.print_exception(error)
        comm.Abort(1)

    return ffi.callback(signature, function, onerror=abort)


def sum_callback(ranks: RankGroup) -> Native | None:
    """The C function that sums an array of doubles over the ranks. One rank needs none."""

    def sum_in_place(sums: Native, count: int) -> None:
        if count:
            values = np.frombuffer(ffi.buffer(sums, count * ffi.sizeof("double")))
            values[...] = ranks.sum(values)

    if ranks.size == 1:
        return None
    return collective_callback("void(double *, ptrdiff_t)", ranks.comm, sum_in_place)


def aligned_zeros(shape: Sequence[int], dtype: DTypeLike = complex) -> Array:
    """Zeros, aligned as SIMD code needs."""
    size = np.dtype(dtype).itemsize * math.prod(shape)
    raw = np.zeros(size + ALIGNMENT, np.uint8)
    start = -int(ffi.cast("uintptr_t", ffi.from_buffer(raw))) % ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def aligned_length(count: int) -> int:
    """The least length from `count` on for which rows of complex numbers all stay aligned."""
    return count + -count % (ALIGNMENT // np.dtype(complex).itemsize)
