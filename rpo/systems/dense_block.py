"""The Jacobian restricted to some modes, as a dense real matrix."""

from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.sparse

from rpo.core.arrays import TAU, Array, Shape
from rpo.domains.linear_operator import LinearOperator
from rpo.domains.regime import Regime
from rpo.kernels.nonlinear_operator import NonlinearOperator
from rpo.systems.packing import by_frequency
from rpo.systems.system import System

# The matrix is assembled this many columns at a time, since every rank holds its temporaries.
BATCH = 128
# Whether the block of a steady state is probed on a grid that holds its long waves only. With two
# axes or more, probing on the whole grid would cost more than the solve.
PROBES_LONG_WAVES = {Regime.ODE: False, Regime.PDE_1D: False, Regime.PDE_ND: True}


class DenseBlock:
    """Orthonormal real coordinates on a set of coefficients and on the border, known to every rank.

    Some coefficients of a real field come in conjugate pairs, and one of each pair stands for both.
    """

    def __init__(self, system: System, priority: Array | None = None, count: int | None = None):
        """Take the `count` coefficients of least `priority`, or all of them."""
        self._system, discretisation = system, system.discretisation
        rows, fields, columns = np.indices(system.beta.shape).reshape(3, -1)
        rows, columns = (
            rows - system.template.frequencies // 2,
            columns + system.time_transform.modes.start,
        )
        is_tied = discretisation.reality[fields, columns] != 0
        partners = discretisation.partners[columns]
        repeats = is_tied & ((partners > columns) | ((partners == columns) & (rows < 0)))
        chosen = np.flatnonzero(discretisation.free[fields, columns] & ~repeats)
        cost = np.zeros(len(chosen)) if priority is None else priority.ravel()[chosen]
        if count is not None and count < len(chosen):
            near = cost <= np.partition(cost, count)[count]
            chosen, cost = chosen[near], cost[near]
        table = np.column_stack([cost, rows[chosen], columns[chosen], fields[chosen]])
        table = np.concatenate(system.layout.all.allgather(table))
        table = table[np.lexsort(table.T[::-1])]
        self.is_whole = count is None or len(table) < count
        if count is not None and count < len(table):  # the fields of one mode stay together
            same_mode = (table[count:, :3] == table[count - 1, :3]).all(axis=1)
            table = table[: count + same_mode.sum()]
        self._frequencies, self._modes, self._fields = table[:, 1:].T.astype(int)
        self._signs = discretisation.reality[self._fields, self._modes]
        partners = discretisation.partners[self._modes]
        own_partner = (self._signs != 0) & (partners == self._modes) & (self._frequencies == 0)
        paired = (self._signs != 0) & ~own_partner
        self._scale = np.where(paired, np.sqrt(2), 1.0)
        self._kept = ~(own_partner[:, None] & (self._signs[:, None] == [-1, 1])).ravel()
        self._owned, self._at = self._locate(self._frequencies, self._modes, True)
        self._owned_partners, self._partners_at = self._locate(-self._frequencies, partners, paired)
        self.size = int(self._kept.sum()) + system.borders

    def gather(self, vector: Array) -> Array:
        coefficients, extras = self._system.unpack(vector)
        return np.concatenate([self._coordinates(coefficients), extras])

    def scatter(self, coordinates: Array, vector: Array) -> None:
        """Overwrite the block's entries of `vector`."""
        system, split = self._system, self.size - self._system.borders
        parts = np.zeros(self._kept.size)
        parts[self._kept] = coordinates[:split]
        values = parts.view(complex) / self._scale
        coefficients = vector[: system.size].view(complex)
        coefficients[self._at] = values[self._owned]
        coefficients[self._partners_at] = (self._signs * values.conj())[self._owned_partners]
        vector[system.size :] = coordinates[split:][: len(vector) - system.size]

    def matrix(self) -> Array:
        """The bordered Jacobian. With N'(t) v = P(t) v + Q(t) conj(v), it is Toeplitz in the
        frequencies of P and Hankel in those of Q."""
        system, inner = self._system, self._transposed_term()
        if not self._kept.all():
            inner = inner[self._kept]
            inner = inner[:, self._kept]
        entries, (to, of) = self._entries(system.diagonal)
        inner[of, to] += entries
        shape = (system.borders, *system.beta.shape)
        columns, rows = (
            self._coordinates(border.view(complex).reshape(shape))
            for border in (system.columns, system.rows)
        )
        return np.block([[inner, rows.T], [columns, system.corner.T]]).T

    def restrict(self, operator: LinearOperator, border: Array) -> scipy.sparse.csr_matrix:
        """The matrix of an operator on the coefficients, joined to a diagonal on the border."""
        entries, places = self._entries(operator)
        last = np.arange(self.size - len(border), self.size)
        return scipy.sparse.csr_matrix(
            (np.append(entries, border), np.hstack([places, [last, last]])), (self.size, self.size)
        )

    def _transposed_term(self) -> Array:
        """The transpose of -N' on the real and imaginary parts of the block's coefficients."""
        count = len(self._fields)
        places, place = np.unique(
            self._fields * self._system.discretisation.size + self._modes, return_inverse=True
        )
        spectra = self._derivative_spectra(places)
        (p, q), times, each = spectra.reshape(2, -1), spectra.shape[1], len(places) ** 2
        transposed, rows = np.empty((count, 2, count), complex), self._frequencies
        for first in range(0, count, BATCH):
            some = slice(first, first + BATCH)
            pairs, columns = place * len(places) + place[some, None], rows[some, None]
            direct = p[(rows - columns) % times * each + pairs]
            crossed = q[(rows + columns) % times * each + pairs]
            transposed[some, 0], transposed[some, 1] = -(direct + crossed), -1j * (direct - crossed)
            if (self._scale != 1).any():
                transposed[some] *= np.outer(self._scale[some], self._scale)[:, None]
        return transposed.view(float).reshape(2 * count, 2 * count)

    def _entries(self, operator: LinearOperator) -> tuple[Array, Array]:
        """The real entries of an operator's matrix, and their places: (row or column, entry)."""
        rows = columns = np.arange(len(self._fields))
        if operator.coupled:
            site = self._frequencies * self._system.discretisation.size + self._modes
            rows, columns = np.nonzero(site[:, None] == site)
            by_column = self._pick(np.moveaxis(operator.entries, 2, 0))
            entries = by_column[self._fields[columns], rows]
        else:
            entries = self._pick(operator.entries)
        # On a real and an imaginary part, a + ib acts as [[a, -b], [b, a]].
        real = np.concatenate([entries.real, -entries.imag, entries.imag, entries.real])
        places = np.hstack([[2 * rows + i, 2 * columns + j] for i, j in np.ndindex(2, 2)])
        wanted = self._kept[places].all(axis=0) & (real != 0)
        return real[wanted], np.cumsum(self._kept)[places[:, wanted]] - 1

    def _derivative_spectra(self, places: Array) -> Array:
        """P and Q between these entries of a packed state: (2, frequency, to, from).

        The frequencies are in the order of an FFT, and may be only those that the block needs.
        They are read off N' applied to unit states, which holds for any basis and any operator.
        """
        system, transform = self._system, self._system.time_transform
        is_exact = self.is_whole and not system.layout.is_split
        if (
            system.template.is_steady
            and PROBES_LONG_WAVES[system.problem.space.regime]
            and not is_exact
        ):
            return self._spectra_on_long_waves(places)
        times, share = transform.indices.ravel(), transform.state_modes
        fields, modes = np.divmod(places, system.discretisation.size)
        shape = (len(times), len(system.free), share.stop - share.start)
        samples = _probed(
            self._derivative(), shape, fields, modes - share.start, range(len(places))
        )
        if system.layout.time.size == 1:
            return system.total(scipy.fft.fft(samples, axis=1, norm="forward"))
        # Each rank adds its times to the sums and differences of the block's frequencies.
        count = min(transform.times, 4 * int(np.abs(self._frequencies).max()) + 1)
        numbers = np.fft.fftfreq(count, 1 / count).round()
        waves = np.exp(-1j * TAU * np.outer(numbers, times) / transform.times) / transform.times
        return system.total(np.array([np.tensordot(waves, each, 1) for each in samples]))

    def _derivative(self) -> Callable[[Array], Array]:
        """The derivative of the sampled terms, at this rank's times in all parts of the loop."""
        system, transform = self._system, self._system.time_transform
        if transform.parts == 1:
            return system.equations.sampled_derivative
        states = transform.states(system.beta, all_parts=True)
        nonlinear = system.equations.nonlinear_on(len(states))
        nonlinear.linearise(states)
        return nonlinear.tangent

    def _spectra_on_long_waves(self, places: Array) -> Array:
        """The same for a steady state, on a grid that just holds the block. The ranks take turns.

        Waves that are shorter than the block's own link its modes only weakly, which a
        preconditioner may ignore.
        """
        system, ranks = self._system, self._system.layout.all
        fields, modes = np.divmod(places, system.discretisation.size)
        shape = system.discretisation.shape_around(modes)
        nonlinear = NonlinearOperator(system.problem, shape, 1, system.equations.degree)
        coarse, state = nonlinear.discretisation, by_frequency(system.beta, system.template)
        nonlinear.linearise(coarse.pack(system.problem.space.resize(state, shape)))
        columns = range(ranks.rank, len(places), ranks.size)
        modes = system.discretisation.places_in(coarse)[modes]
        return ranks.sum(
            _probed(nonlinear.tangent, (1, *coarse.free.shape), fields, modes, columns)
        )

    def _pick(self, coefficients: Array) -> Array:
        """The chosen entries of local coefficients, or of a stack of them: (..., entry)."""
        flat = coefficients.reshape(*coefficients.shape[:-3], self._system.beta.size)
        picked = np.zeros((*flat.shape[:-1], len(self._fields)), complex)
        picked[..., self._owned] = flat[..., self._at]
        return self._system.total(picked)

    def _coordinates(self, coefficients: Array) -> Array:
        return (self._pick(coefficients) * self._scale).view(float)[..., self._kept]

    def _locate(
        self, frequencies: Array, modes: Array, wanted: Array | bool
    ) -> tuple[Array, Array]:
        """Which wanted entries this rank owns, and their places in its flat coefficients."""
        system, owned = self._system, self._system.time_transform.modes
        entries = np.flatnonzero(wanted & (owned.start <= modes) & (modes < owned.stop))
        places = (frequencies + system.template.frequencies // 2, self._fields, modes - owned.start)
        return entries, np.ravel_multi_index(
            [place[entries] for place in places], system.beta.shape
        )


def _probed(
    derivative: Callable[[Array], Array], shape: Shape, fields: Array, modes: Array, columns: range
) -> Array:
    """P(t) and Q(t) between some entries of a state, as an array (2, time, to, from).

    Args:
        derivative: The map v -> P v + Q conj(v) on samples.
        shape: That of this rank's samples: (time, field, mode).
        fields: The field of each entry.
        modes: Its mode. One outside the samples belongs to another rank, and its row stays zero.
        columns: The entries to probe. The other columns stay zero.
    """
    is_here = (modes >= 0) & (modes < shape[2])
    here = np.s_[:, fields[is_here], modes[is_here]]
    probe = np.zeros(shape, complex)
    images = np.zeros((2, shape[0], len(fields), len(fields)), complex)
    for column in columns:
        entry = np.s_[:, fields[column], modes[column] if is_here[column] else slice(0)]
        for image, unit in zip(images, (1, 1j)):
            probe[entry] = unit
            image[:, is_here, column] = derivative(probe)[here]
        probe[entry] = 0
    of_one, of_i = images
    return np.array([of_one - 1j * of_i, of_one + 1j * of_i]) / 2
