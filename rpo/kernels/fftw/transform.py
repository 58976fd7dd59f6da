"""Zero-padded Fourier transforms, planned so as to skip the lines that hold only padding."""

import math
import threading
import weakref
from functools import lru_cache

import numpy as np

from rpo.core import fourier
from rpo.core.arrays import Array, Shape
from rpo.core.errors import InputError
from rpo.kernels.native import Native, Struct, aligned_length, aligned_zeros, ffi, library, pointer
from rpo.parallel import work

# Timing candidate plans pays on large grids only. It also makes round-off vary from run to run,
# which a seeded search must not do.
MEASURE_FROM_POINTS = 200_000
# Up to this stride a whole line fits in the first cache, however its points fall into the sets.
SHORT_STRIDE = 32
# FFTW runs a plan from any number of threads, but only one at a time may make or destroy plans.
_PLANNER = threading.RLock()


class PaddedFft:
    """FFTW's plans for the transform between `counts` modes and a grid of `padded` points.

    There is one stage for each axis, except those whose two sizes are equal, such as the rows of a
    batch. A spectrum is zero-padded, and laid out with `strides`. The values on the grid are
    contiguous, or have the same strides if `strided_values`.
    """

    def __init__(self, counts: Shape, padded: Shape, strided_values: bool = False) -> None:
        self.counts, self.padded = counts, padded
        self.axes = [axis for axis, count in enumerate(counts) if padded[axis] != count]
        self.strides = self._padded_strides()
        self.size = padded[0] * self.strides[0]
        contiguous = [math.prod(padded[axis + 1 :]) for axis in range(len(padded))]
        self._value_strides = self.strides if strided_values else contiguous
        buffers = [aligned_zeros((self.size,)) for _ in range(2)]
        self._points = 0
        self.backward, self.forward = (
            [self._plan(stage, backward, buffers) for stage in range(len(self.axes))]
            for backward in (True, False)
        )

    def places(self) -> Array:
        """Where each mode of one row lies in the spectrum, in centred order."""
        axes = zip(self.counts[1:], self.padded[1:], self.strides[1:])
        lines = [stride * (fourier.indices(count) % size) for count, size, stride in axes]
        return np.ravel(sum(np.ix_(*lines)))

    def struct(self) -> Struct:
        """A `Transform` with these plans and its own buffers, so that threads share nothing."""
        stages = len(self.axes)
        buffers = list(aligned_zeros((stages + min(stages, 2), aligned_length(self.size))))
        transform = Struct(
            "Transform",
            stages=stages,
            backward=self.backward,
            forward=self.forward,
            padded=buffers[:stages],
            scratch=buffers[stages:],
            points=self._points,
            tally=work.counts[work.POINTS :],
        )
        transform.keep(self)
        return transform

    def _padded_strides(self) -> list[int]:
        """Strides of 2 modulo 4 along the transformed axes, unless they are short.

        With a stride near a power of two, the points of a line compete for the same sets of the
        cache, which makes a transform up to ten times slower.
        """
        strides = [1]
        for axis in range(len(self.padded) - 2, -1, -1):
            stride = strides[0] * self.padded[axis + 1]
            if axis in self.axes and stride > SHORT_STRIDE:
                stride += (2 - stride) % 4
            strides.insert(0, stride)
        return strides

    def _plan(self, stage: int, backward: bool, buffers: list[Array]) -> Native:
        """The transforms along one axis, looped over the lines that hold more than padding."""
        along, is_last = self.axes[stage], stage == len(self.axes) - 1
        strides = np.array([self.strides, self._value_strides if is_last else self.strides]).T
        strides = strides if backward else strides[:, ::-1]
        dims = [(self.padded[along], *strides[along])]
        for axis, (count, size) in enumerate(zip(self.counts, self.padded)):
            if axis in self.axes[stage + 1 :]:  # still a spectrum, with modes at its two ends
                block = count // 2 + 1
                dims += [(2, *(size - block) * strides[axis]), (block, *strides[axis])]
            elif axis != along:
                dims.append((size, *strides[axis]))
        self._points += backward * math.prod(int(size) for size, *_ in dims)
        table, measure = np.ravel(dims).tolist(), self.size >= MEASURE_FROM_POINTS
        with _PLANNER:
            plan = library().make_plan(
                table, len(dims) - 1, *map(pointer, buffers), backward, measure
            )
        if plan == ffi.NULL:
            raise InputError(
                f"FFTW cannot plan a transform on the grid {self.padded}; if this is MKL's "
                "imitation of it, link the real FFTW through LDFLAGS"
            )
        weakref.finalize(self, _destroy, plan).atexit = False
        return plan


def _destroy(plan: Native) -> None:
    with _PLANNER:
        library().destroy_plan(plan)


padded_fft = lru_cache(maxsize=256)(PaddedFft)
