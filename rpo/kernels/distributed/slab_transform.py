"""A zero-padded Fourier transform of one spectrum that the ranks share.

mpi4py-fft's own padded PFFT takes about twice as long, so only its redistribution is used.
"""

import weakref
from itertools import product

import numpy as np
import scipy.fft
from mpi4py import MPI
from mpi4py_fft.pencil import Pencil, Transfer

from rpo.core import fourier
from rpo.core.arrays import Array, Shape
from rpo.parallel import work
from rpo.parallel.job import Comm


class SlabTransform:
    """The transform between `counts` modes and a grid of `padded` points, with two or more axes.

    In a spectrum, a rank holds some modes of the second axis, and all of the first, with its
    padding. That axis is transformed first. One transpose then gives each rank a slab of its
    points, and the other axes are padded and transformed there. So their padding is never sent.
    """

    def __init__(self, counts: Shape, padded: Shape, comm: Comm) -> None:
        comms = [comm if axis == 1 else MPI.COMM_SELF for axis in range(len(counts))]
        by_mode = Pencil(comms, (padded[0], *counts[1:]), 0)
        by_point = by_mode.pencil(1)
        self._transfer = by_mode.transfer(by_point, complex)
        weakref.finalize(self, _free_datatypes, self._transfer)
        self._counts, self._first_mode = counts, by_mode.substart[1]
        self._spectrum, self._halfway = (np.empty(p.subshape, complex) for p in (by_mode, by_point))
        self.spectrum_size = self._spectrum.size
        self.points = slice(by_point.substart[0], by_point.substart[0] + by_point.subshape[0])
        """This rank's points along the first axis."""
        self.slab = (by_point.subshape[0], *padded[1:])
        """The shape of this rank's part of the grid."""
        self._axes = tuple(range(1, len(counts)))
        # Where the negative modes and the others lie along each axis: in centred order, and padded.
        halves = [
            [np.s_[: n // 2, size - n // 2 :], np.s_[n // 2 :, : n // 2 + 1]]
            for n, size in zip(counts[1:], padded[1:])
        ]
        self._corners = [
            [(slice(None), *slices) for slices in zip(*corner)] for corner in product(*halves)
        ]

    def places(self) -> Array:
        """Where each mode, in centred order, lies in this rank's spectrum; or else -1."""
        places, own = np.full(self._counts, -1), self._spectrum.shape[1]
        padded = np.arange(self.spectrum_size).reshape(self._spectrum.shape)
        first = fourier.indices(self._counts[0])
        places[:, self._first_mode : self._first_mode + own] = padded[first]
        return places.ravel()

    def to_grid(self, spectrum: Array, values: Array) -> None:
        """Set the slab `values` from this rank's part of a spectrum."""
        self._count_work(values)
        spectrum = spectrum.reshape(self._spectrum.shape)
        self._transfer.forward(scipy.fft.ifft(spectrum, axis=0, norm="forward"), self._halfway)
        values.fill(0)
        for centred, padded in self._corners:
            values[padded] = self._halfway[centred]
        values[...] = scipy.fft.ifftn(values, axes=self._axes, norm="forward", overwrite_x=True)

    def to_spectrum(self, values: Array) -> Array:
        """The inverse of `to_grid`. It destroys `values`, and its result is reused."""
        self._count_work(values)
        values = scipy.fft.fftn(values, axes=self._axes, norm="forward", overwrite_x=True)
        for centred, padded in self._corners:
            self._halfway[centred] = values[padded]
        self._transfer.backward(self._halfway, self._spectrum)
        return scipy.fft.fft(self._spectrum, axis=0, norm="forward", overwrite_x=True)

    def _count_work(self, values: Array) -> None:
        work.counts[work.POINTS] += self.spectrum_size + len(self._axes) * values.size
        work.counts[work.BYTES] += self._spectrum.nbytes


def _free_datatypes(transfer: Transfer) -> None:
    """That sends no message, so each rank may do it when its own garbage is collected."""
    if not MPI.Is_finalized():
        transfer.destroy()
