"""Call the C kernels through cffi. Both languages read their structures from kernels.h."""

import math
import traceback
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import cffi
import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from rpo.core.arrays import Array, Shape
from rpo.domains.linear_operator import LinearOperator
from rpo.kernels.codegen.compiler import compiled

if TYPE_CHECKING:
    from rpo.parallel.job import Comm

Native: TypeAlias = Any
"""A C object. cffi makes their types at run time."""

ALIGNMENT = 64
_HEADER = (Path(__file__).parent / "kernels.h").read_text("utf-8")
_PREAMBLE = f"""#include <complex.h>
#include <math.h>
#include <stddef.h>
#include <string.h>
#ifndef CMPLX
#define CMPLX(x, y) __builtin_complex((double)(x), (double)(y))
#endif
#define FOR(index, count) for (ptrdiff_t index = 0; index < (count); index++)
{_HEADER}"""

ffi: Native = cffi.FFI()
ffi.cdef(_HEADER)
NUMBERS, DOUBLES = ffi.typeof("number[]"), ffi.typeof("double[]")
_ARRAY_TYPES = {np.dtype(complex): NUMBERS, np.dtype(float): DOUBLES}
_ARRAY_TYPES[np.dtype(np.float32)] = ffi.typeof("float[]")


def _record(name: str) -> np.dtype:
    """The NumPy record with the layout of a structure of indices and real numbers."""
    scalars: dict[str, type] = {"ptrdiff_t": np.intp, "double": np.float64, "float": np.float32}
    names, members = zip(*ffi.typeof(name).fields)
    formats = [
        (scalars[m.type.item.cname], m.type.length)
        if m.type.kind == "array"
        else scalars[m.type.cname]
        for m in members
    ]
    offsets = [member.offset for member in members]
    return np.dtype(
        {"names": names, "formats": formats, "offsets": offsets, "itemsize": ffi.sizeof(name)}
    )


_LINK = _record("Link")
# Where the four numbers of a link stand in its real 2×2 matrix.
_ROWS, _COLUMNS = np.array([0, 1, 0, 1]), np.array([0, 1, 1, 0])


@cache
def library() -> Native:
    """The kernels that all equations share."""
    return load_files(
        "", ["fftw/transform", "nonlinear_operator", "jacobian", "etdrk4", "propagate"], "fftw3"
    )


def load_files(head: str, names: list[str], *libraries: str) -> Native:
    """Compile some of this folder's C files as one, after the line `head`."""
    texts = [(Path(__file__).parent / f"{name}.c").read_text("utf-8") for name in names]
    return load("\n".join([head, *texts]), *libraries)


def load(source: str, *libraries: str) -> Native:
    """Compile C that may use everything in kernels.h."""
    return compiled(_PREAMBLE + source, [*libraries, "m"], ffi.dlopen)


def pointer(array: Array) -> Native:
    """A contiguous array's data, with its type, which C checks wherever the pointer is used."""
    return ffi.from_buffer(_ARRAY_TYPES[array.dtype], array)


class Struct:
    """A structure of kernels.h, which keeps alive whatever its members point to."""

    def __init__(self, name: str, **members: object) -> None:
        self.c: Native = ffi.new(f"{name} *")
        self._kept: dict[str, object] = {}
        self.set(**members)

    def keep(self, owner: object) -> None:
        """Keep alive the owner of memory that a member leads to through other pointers."""
        self._kept[str(id(owner))] = owner

    def set(self, **members: object) -> None:
        """Members may be given as arrays, operators, other structures, or None for NULL."""
        for name, value in members.items():
            self._kept[name] = kept = [value]
            setattr(self.c, name, _converted(value, kept))


def _converted(value: object, kept: list[object]) -> Native:
    if isinstance(value, LinearOperator):
        fields, modes = value.entries.shape[-2:]
        kept.append(entries := np.ascontiguousarray(value.entries, complex))
        value = {"fields": fields, "modes": modes, "coupled": value.coupled, "entries": entries}
    if isinstance(value, dict):
        return {name: _converted(item, kept) for name, item in value.items()}
    if isinstance(value, list):
        return [_converted(item, kept) for item in value]
    if isinstance(value, np.ndarray):
        return pointer(value)
    return value.c if isinstance(value, Struct) else ffi.NULL if value is None else value


def links(targets: Array, sources: Array, conjugates: Array, factors: Array) -> Native:
    """The map to[target] = factor · from[source], or its conjugate, as an array of `Link`."""
    signs, real, imaginary = np.where(conjugates, -1, 1), factors.real, factors.imag
    return _table(targets, sources, [real, signs * real, -signs * imaginary, imaginary])


def matrix_links(matrix: scipy.sparse.spmatrix) -> Native:
    """A real matrix that acts on the real and imaginary parts in turn, as an array of `Link`."""
    blocks = matrix.tobsr((2, 2))
    blocks.eliminate_zeros()
    targets = np.repeat(np.arange(len(blocks.indptr) - 1), np.diff(blocks.indptr))
    return _table(targets, blocks.indices, list(blocks.data[:, _ROWS, _COLUMNS].T))


def link_matrix(link: Native, size: int) -> scipy.sparse.coo_matrix:
    """The inverse of `matrix_links`, for a map of `size` complex numbers."""
    table = np.frombuffer(ffi.buffer(link), _LINK)
    rows, columns = 2 * table["target"][:, None] + _ROWS, 2 * table["source"][:, None] + _COLUMNS
    entries = np.hstack([table["straight"], table["crossed"]]).ravel()
    return scipy.sparse.coo_matrix((entries, (rows.ravel(), columns.ravel())), (2 * size, 2 * size))


def _table(targets: Array, sources: Array, numbers: list[Array]) -> Native:
    table, columns = np.zeros(len(targets), _LINK), np.column_stack(numbers)
    table["target"], table["source"] = targets, sources
    table["straight"], table["crossed"] = columns[:, :2], columns[:, 2:]
    with np.errstate(over="ignore"):  # whoever uses single precision checks that it will do
        table["single"] = columns
    return ffi.from_buffer("Link[]", table)


def collective_callback(signature: str, comm: "Comm", function: Callable[..., None]) -> Native:
    """A C function that calls Python. C would go on after an exception, so that ends the job."""

    def abort(_: type, error: BaseException, __: object) -> None:
        traceback.print_exception(error)
        comm.Abort(1)

    return ffi.callback(signature, function, onerror=abort)


def aligned_zeros(shape: Shape, dtype: DTypeLike = complex) -> Array:
    """Zeros, aligned as vector code needs."""
    size = np.dtype(dtype).itemsize * math.prod(shape)
    raw = np.zeros(size + ALIGNMENT, np.uint8)
    start = -int(ffi.cast("uintptr_t", ffi.from_buffer(raw))) % ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)
