"""The transform in time, between a loop's packed coefficients and its states at even times."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import ExitStack

import numpy as np

from rpo.core.arrays import Array, Shape
from rpo.domains.bases.fourier import padded_size
from rpo.domains.discretisation import Discretisation
from rpo.kernels.fftw.transform import padded_fft
from rpo.kernels.native import (
    Members,
    Native,
    Struct,
    aligned_zeros,
    as_array,
    collective_callback,
    library,
    pointer,
)
from rpo.kernels.scatter import Scatter
from rpo.parallel.layout import Layout


class TimeTransform:
    """A padded FFT in time, followed by the transpose from "by mode" to "by time" (see `Layout`).

    Args:
        discretisation: That of one state.
        frequencies: The number of modes in time.
        degree: The times dealias a product of this many factors.
        layout: The mesh of ranks, which call each method together.
        parts: The loop consists of so many images of its first part, and only that is sampled.
        next_part: Maps the states of one part to those of the next.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        frequencies: int,
        degree: int,
        layout: Layout,
        parts: int,
        next_part: Callable[[Array], Array],
    ) -> None:
        self.times, self.parts = padded_size(frequencies, degree, parts), parts
        fields, modes = discretisation.free.shape
        self.modes = layout.modes(modes)
        """This rank's modes of the coefficients."""
        self.state_modes = layout.space.share(modes)
        """This rank's modes of the states."""
        self.rows = layout.time.share(self.times // parts)
        """This rank's times, among those of the first part."""
        self.next_part = _as_scatter(discretisation, next_part) if parts > 1 else None
        """`next_part` on packed states, if there are several parts."""
        self._layout, self._cleanup = layout, ExitStack()
        self._shape = (frequencies, fields, _length(self.modes))
        self._state_shape = (fields, _length(self.state_modes))

        width = fields * _length(self.modes)
        plans = padded_fft((frequencies, width), (self.times, width), True)
        pitch = plans.strides[0]
        by_mode = [aligned_zeros((parts, self.times // parts, pitch)) for _ in range(2)]
        by_time, transpose = self._transposed(by_mode) if layout.time.size > 1 else (by_mode, None)
        self._states, self._rates = (_unpadded(buffer, self._state_shape) for buffer in by_time)
        self.struct = Struct(
            "TimeTransform",
            fft=plans.struct(),
            frequencies=frequencies,
            times=self.times,
            width=width,
            spectrum_pitch=pitch,
            from_spectrum=by_mode[0],
            to_spectrum=by_mode[1],
            transpose=transpose,
            states=by_time[0],
            rates=by_time[1],
            parts=parts,
            rows=_length(self.rows),
            pitch=by_time[0].shape[-1],
        )
        if self.next_part is not None:
            self.struct.set(**self._next_part_members(self.next_part, discretisation.free.shape))

    @property
    def indices(self) -> Array:
        """The numbers of this rank's times in each part: (part, row)."""
        return np.arange(self.times).reshape(self.parts, -1)[:, self.rows]

    def states(self, coefficients: Array, all_parts: bool = False) -> Array:
        """This rank's packed states (row, field, mode), as a view that the next call overwrites."""
        library().sample(self.struct.c, pointer(self._checked(coefficients)))
        if not all_parts:
            return self._states[0]
        library().fill_parts(self.struct.c, self.struct.c.states)
        return self._states.reshape(-1, *self._state_shape)

    def analyse(self, states: Array) -> Array:
        """The coefficients of the loop whose first part has these states."""
        return -self.subtract(states, np.zeros(self._shape, complex))

    def subtract(self, rates: Array, coefficients: Array) -> Array:
        """`coefficients`, less those of the loop whose first part has these samples."""
        self._rates[0], result = rates, self._checked(coefficients).copy()
        library().subtract_spectrum(self.struct.c, pointer(result))
        return result

    def close(self) -> None:
        """Free what MPI holds for the transpose."""
        self._cleanup.close()

    def _checked(self, coefficients: Array) -> Array:
        if coefficients.shape != self._shape:
            raise ValueError(f"expected coefficients {self._shape}, not {coefficients.shape}")
        return np.ascontiguousarray(coefficients, complex)

    def _next_part_members(self, next_part: Scatter, shape: Shape) -> Members:
        """How C gets each part from the one before. A symmetry moves modes between space ranks."""
        space = self._layout.space
        if space.size == 1:
            return {"next_part": next_part.members()}
        from rpo.kernels.distributed.scatter import DistributedScatter

        own_shape, places = self._state_shape, np.full(shape, -1)
        size = math.prod(own_shape)
        places[:, self.state_modes] = np.arange(size).reshape(own_shape)
        own_rows = next_part.placed(places.ravel())
        scatter = DistributedScatter(own_rows, size, self.state_modes, space)

        def apply(source: Native, target: Native) -> None:
            as_array(target, (size,))[...] = scatter(as_array(source, own_shape))

        callback = collective_callback("void(number *, number *)", space.comm, apply)
        return {"distributed_next_part": callback}

    def _transposed(self, by_mode: list[Array]) -> tuple[list[Array], Native]:
        """Buffers by time for the states and the rates, and the C function that moves the data."""
        from rpo.parallel.mpi import Transpose

        shape = (self.times // self.parts, *self._state_shape)
        transpose = Transpose(self._layout.time, shape, np.dtype(complex))
        self._cleanup.callback(transpose.close)
        states, rates = np.zeros((2, self.parts, *transpose.rows_shape), complex)
        sampled, to_analyse = (_unpadded(buffer, self._shape[1:]) for buffer in by_mode)
        contiguous = np.zeros(transpose.columns_shape, complex)

        def move(backward: int) -> None:
            if backward:
                for part, target in zip(rates, to_analyse):
                    transpose.to_columns(part, contiguous)
                    target[...] = contiguous
            else:
                contiguous[...] = sampled[0]
                transpose.to_rows(contiguous, states[0])

        by_time = [buffer.reshape(*buffer.shape[:2], -1) for buffer in (states, rates)]
        return by_time, collective_callback("void(int)", self._layout.comm, move)


def _as_scatter(discretisation: Discretisation, symmetry: Callable[[Array], Array]) -> Scatter:
    """A symmetry of states as a sparse map on packed ones."""
    images = discretisation.images_under(symmetry)
    return Scatter(images.modes, images.sources, images.conjugated, images.factors)


def _length(share: slice) -> int:
    return share.stop - share.start


def _unpadded(buffer: Array, shape: tuple[int, int]) -> Array:
    """A view (part, row, field, mode) of a buffer (part, row, pitch)."""
    return buffer[..., : shape[0] * shape[1]].reshape(*buffer.shape[:2], *shape)
