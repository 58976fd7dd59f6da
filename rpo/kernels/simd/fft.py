"""Plans for the Fourier transforms of fft.c."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rpo.core.arrays import TAU, Array, Shape
from rpo.kernels.fftw.transform import padded_fft
from rpo.kernels.native import Members, Native, ffi
from rpo.kernels.simd.arrays import vcomplex_zeros
from rpo.parallel import work


@dataclass(frozen=True)
class AxisLines:
    """The transforms of some lines along one axis."""

    size: int
    lines: int
    starts: Native
    """A C array with the first place of each line, or with its first places in input and output."""
    strides: list[int]
    """Those along the axis, in the spectrum and in the values."""

    @classmethod
    def of(cls, size: int, starts: Array, strides: list[int]) -> "AxisLines":
        """From an array of starts with a row for each line."""
        return cls(size, len(starts), ffi.new("ptrdiff_t[]", starts.ravel().tolist()), strides)

    def members(self, precision: np.dtype) -> Members:
        """Those of a `SimdStage`."""
        fft = fft_members(self.size, precision)
        return {"fft": fft, "lines": self.lines, "starts": self.starts, "strides": self.strides}


def fft_members(size: int, precision: np.dtype) -> Members:
    """The members of a `SimdFft`, for a size with no prime factor above 5."""
    radices, roots = _factorised(size, precision)
    return {
        "size": size,
        "passes": len(radices),
        "radices": radices,
        "remaining": (size // np.cumprod(radices, dtype=int)).tolist(),
        "roots": roots,
        "work": vcomplex_zeros((2, size), precision),
        "tally": work.counts[work.POINTS :],
    }


@lru_cache(maxsize=256)
def padded_stages(shape: Shape, padded: Shape) -> tuple[list[AxisLines], int]:
    """The stages of a zero-padded transform, and the size of the buffer of its spectrum.

    The layout is that of `PaddedFft`, so the same scatter tables serve. Along the axes that are
    still to be transformed, only the lines that hold modes are listed.
    """
    layout = padded_fft((1, *shape), (1, *padded))
    contiguous = [math.prod(layout.padded[axis + 1 :]) for axis in range(len(layout.padded))]
    stages = []
    for along in layout.axes:
        is_last = along == layout.axes[-1]
        strides = np.array([layout.strides, contiguous if is_last else layout.strides])
        lines = [
            np.arange(size) if axis < along else (np.arange(count) - count // 2) % size
            for axis, (count, size) in enumerate(zip(layout.counts, layout.padded))
        ]
        lines[along] = np.zeros(1, int)
        starts = np.reshape(np.meshgrid(*lines, indexing="ij"), (len(lines), -1)).T @ strides.T
        stages.append(AxisLines.of(layout.padded[along], starts, strides[:, along].tolist()))
    return stages, layout.size


@lru_cache(maxsize=256)
def _factorised(size: int, precision: np.dtype) -> tuple[list[int], Array]:
    """The radices of the passes, and the roots of unity.

    The last pass needs no twiddle factors, so it gets the largest radix.
    """
    radices, rest = [], size
    for radix in (5, 3, 8, 4, 2):
        while rest % radix == 0 and not (radix == 8 and rest == 16):  # 4·4 is faster than 8·2
            radices.append(radix)
            rest //= radix
    if rest != 1:
        raise ValueError(f"no SIMD transform has the size {size}")
    roots = np.exp(1j * TAU * np.arange(size) / size)
    return sorted(radices), roots.view(float).astype(precision)
