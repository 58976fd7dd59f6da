"""The transform in time, between a loop's packed coefficients and its states at even times."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from rpo.core.arrays import Array
from rpo.core.errors import InputError
from rpo.domains.discretisation import Discretisation, padded_size
from rpo.kernels.fftw.transform import geometry
from rpo.kernels.native import (
    Native,
    Struct,
    aligned_zeros,
    collective_callback,
    library,
    links,
    pointer,
)

if TYPE_CHECKING:
    from rpo.parallel.job import Comm

# Images of a unit coefficient under a symmetry are of order one, or else round-off.
NO_LINK = 1e-12


class TimeTransform:
    """Ranks share coefficients by mode and states by time. mpi4py-fft moves data between the two.

    A loop of several `parts`, each the image of the one before under `next_part`, is sampled on
    its first part only.
    """

    def __init__(
        self, discretisation: Discretisation, frequencies: int, degree: int, comm: Comm,
        parts: int = 1, next_part: Callable[[Array], Array] | None = None,
    ) -> None:  # fmt: skip
        self.times, self.parts = padded_size(frequencies, degree, parts), parts
        self.owned = discretisation.share(comm)
        fields, modes = discretisation.free.shape
        own_modes, each = self.owned.stop - self.owned.start, self.times // parts
        if comm.size > min(modes, each):
            raise InputError(
                f"{comm.size} ranks cannot share this orbit: use at most {min(modes, each)}"
            )
        width = fields * own_modes
        plans = geometry((frequencies, width), (self.times, width), True)
        pitch = plans.strides[0]
        self._spectra = [aligned_zeros((parts, each, pitch)) for _ in range(2)]
        self._share = (frequencies, fields, own_modes)
        self.rows, self._transfer, exchange = slice(0, each), None, None
        """This rank's times, among those of the first part."""
        self._buffers = self._spectra
        if comm.size > 1:
            exchange = self._distribute(comm, (each, fields, modes))
        self._states, self._rates = (
            buffer[..., : fields * modes].reshape(parts, -1, fields, modes)
            for buffer in self._buffers
        )
        self.link = link = symmetry_links(discretisation, next_part) if next_part else None
        """The map from each part to the next, if there are several."""
        self.struct = Struct(
            "Sampler",
            transform=plans.transform(),
            frequencies=frequencies,
            times=self.times,
            width=width,
            spectrum_pitch=pitch,
            from_spectrum=self._spectra[0],
            to_spectrum=self._spectra[1],
            exchange=exchange,
            states=self._buffers[0],
            rates=self._buffers[1],
            parts=parts,
            rows=self._states.shape[1],
            pitch=self._buffers[0].shape[-1],
            links=len(link) if link else 0,
            link=link,
        )

    @property
    def indices(self) -> Array:
        """The numbers of this rank's times in each part: (part, row)."""
        return np.arange(self.times).reshape(self.parts, -1)[:, self.rows]

    def states(self, coefficients: Array, all_parts: bool = False) -> Array:
        """The packed states (row, field, mode) at this rank's times, as a view that is reused."""
        library().sample(self.struct.c, pointer(self._checked(coefficients)))
        if not all_parts:
            return self._states[0]
        library().fill_parts(self.struct.c, self.struct.c.states)
        return self._states.reshape(-1, *self._states.shape[2:])

    def subtract(self, rates: Array, coefficients: Array) -> Array:
        """`coefficients`, less those of the loop whose first part has these samples."""
        self._rates[0], result = rates, self._checked(coefficients).copy()
        library().subtract_spectrum(self.struct.c, pointer(result))
        return result

    def destroy(self) -> None:
        """Release what is collective."""
        if self._transfer:
            self._transfer.destroy()

    def _checked(self, coefficients: Array) -> Array:
        if coefficients.shape != self._share:
            raise ValueError(f"expected coefficients {self._share}, not {coefficients.shape}")
        return np.ascontiguousarray(coefficients, complex)

    def _distribute(self, comm: Comm, shape: tuple[int, int, int]) -> Native:
        from mpi4py import MPI
        from mpi4py_fft.pencil import Pencil

        by_mode = Pencil([MPI.COMM_SELF, MPI.COMM_SELF, comm], shape, 0)
        by_time = by_mode.pencil(2)
        self._transfer = transfer = by_mode.transfer(by_time, complex)
        self.rows = slice(by_time.substart[0], by_time.substart[0] + by_time.subshape[0])
        local = (self.parts, by_time.subshape[0], shape[1] * shape[2])
        self._buffers = states, rates = [np.zeros(local, complex) for _ in range(2)]
        mine = np.zeros(by_mode.subshape, complex)
        sampled, to_analyse = (
            s[..., : mine[0].size].reshape(-1, *mine.shape) for s in self._spectra
        )

        def exchange(back: int) -> None:
            if not back:
                mine[...] = sampled[0]
                transfer.forward(mine, states[0].reshape(by_time.subshape))
            for part, target in zip(rates, to_analyse) if back else ():
                transfer.backward(part.reshape(by_time.subshape), mine)
                target[...] = mine

        return collective_callback("void(int)", comm, exchange)


def symmetry_links(discretisation: Discretisation, symmetry: Callable[[Array], Array]) -> Native:
    """A symmetry of states as a sparse map on packed ones.

    It takes each mode to one other, so a few probes that fill a whole field reveal all of it.
    """
    fields, modes = discretisation.free.shape
    probes = np.eye(fields)[:, None, :, None] * np.array([[1], [1j]])[:, None] * np.ones(modes)
    labelled = probes[:, :1] * (1 + np.arange(modes))
    images = discretisation.pack(symmetry(discretisation.unpack(np.hstack([probes, labelled]))))
    source_field, field, mode = np.nonzero(np.abs(images[:, 0]) > NO_LINK)
    of_one, of_i, of_label = images[source_field, :, field, mode].T
    sources = source_field * modes + np.abs(of_label / of_one).round().astype(int) - 1
    return links(field * modes + mode, sources, (of_i / of_one).imag < 0, of_one)
