"""The system of a large steady state. It has no times to share, so the ranks share its grid."""

from __future__ import annotations

from contextlib import ExitStack
from functools import cached_property

from rpo.core.arrays import Array
from rpo.domains.discretisation import Discretisation
from rpo.kernels.fftw.transform import geometry
from rpo.kernels.native import Native, Struct, aligned_zeros, collective_callback, ffi
from rpo.kernels.slabs import SlabTerm
from rpo.kernels.time_transform import TimeTransform
from rpo.parallel.job import Comm
from rpo.systems.system import System


class SlabSystem(System):
    """A `System` with one frequency, whose only sample is each rank's own modes."""

    sampler: _OwnModes

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @cached_property
    def _stack(self) -> ExitStack:
        return ExitStack()

    def _new_sampler(self) -> _OwnModes:
        return _OwnModes(self.discretisation, self.comm)

    def _new_term(self) -> SlabTerm:
        term = SlabTerm(self._stack, self.problem, self.counts[1:], self.comm, self.degree)
        term.struct = self.sampler.calling(term, self.comm)
        return term

    def _as_sample(self, state: Array) -> Array:
        return super()._as_sample(state)[..., self.sampler.owned]


class _OwnModes(TimeTransform):
    """The transform in time of one frequency, which leaves every mode where it is."""

    def __init__(self, discretisation: Discretisation, comm: Comm) -> None:
        self.times = self.parts = 1
        self.owned, self.rows = discretisation.share(comm), slice(0, 1)
        self._share = (1, len(discretisation.free), self.owned.stop - self.owned.start)
        self._states, self._rates = (aligned_zeros((1, *self._share)) for _ in range(2))
        width = self._states.size
        self.struct = Struct(
            "Sampler",
            transform=geometry((1, width), (1, width), True).transform(),
            frequencies=1,
            times=1,
            width=width,
            spectrum_pitch=width,
            from_spectrum=self._states,
            to_spectrum=self._rates,
            states=self._states,
            rates=self._rates,
            parts=1,
            rows=1,
            pitch=width,
        )

    def calling(self, term: SlabTerm, comm: Comm) -> Struct:
        """The term as the C kernels take it: one pass with no slots, which calls back."""
        states, rates = self._states[0], self._rates[0]

        def add(job: int, _: int, __: Native) -> None:
            rates[...] += term.run(job, states)

        callback = collective_callback("void(int, int, const Points *)", comm, add)
        passes = {"pass": ffi.new("Pass[1]")}
        return Struct("Term", pointwise=callback, passes=1, rows=1, block=1, **passes)
