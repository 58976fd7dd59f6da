"""The Jacobian restricted to some modes, as a dense real matrix."""

import numpy as np
import scipy.fft
import scipy.sparse

from rpo.core.arrays import TAU, Array
from rpo.domains.linear_operator import LinearOperator
from rpo.kernels.nonlinear_operator import NonlinearOperator
from rpo.systems.system import System

# The matrix is assembled this many columns at a time, since every rank holds its temporaries.
BATCH = 128


class DenseBlock:
    """Orthonormal real coordinates on a set of coefficients and on the border, known to every rank.

    Some coefficients of a real field come in conjugate pairs, and one of each pair stands for both.
    """

    def __init__(self, system: System, priority: Array | None = None, count: int | None = None):
        """Take the `count` coefficients of least `priority`, or all of them."""
        self._system, discretisation = system, system.discretisation
        rows, fields, columns = np.indices(system.beta.shape).reshape(3, -1)
        rows, columns = rows - system.counts[0] // 2, columns + system.sampler.owned.start
        is_tied = discretisation.reality[fields, columns] != 0
        partners = discretisation.partners[columns]
        repeats = is_tied & ((partners > columns) | ((partners == columns) & (rows < 0)))
        chosen = np.flatnonzero(discretisation.free[fields, columns] & ~repeats)
        cost = np.zeros(len(chosen)) if priority is None else priority.ravel()[chosen]
        if count is not None and count < len(chosen):
            near = cost <= np.partition(cost, count)[count]
            chosen, cost = chosen[near], cost[near]
        table = np.column_stack([cost, rows[chosen], columns[chosen], fields[chosen]])
        table = np.concatenate(system.comm.allgather(table))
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
        self._mine, self._at = self._locate(self._frequencies, self._modes, True)
        self._partners, self._partners_at = self._locate(-self._frequencies, partners, paired)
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
        coefficients[self._at] = values[self._mine]
        coefficients[self._partners_at] = (self._signs * values.conj())[self._partners]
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
        system, term = self._system, self._system.term
        is_own_grid = self.is_whole and system.comm.size == 1  # no smaller one, and not in slabs
        if system.counts[0] == 1 and len(system.counts) > 2 and not is_own_grid:
            return self._on_long_waves(places)
        times, pace = system.sampler.indices.ravel(), system.pace.reshape(-1, 1)
        if system.sampler.parts > 1:
            term = NonlinearOperator(system.problem, system.counts[1:], len(times), system.degree)
            term.linearise(system.sampler.states(system.beta, all_parts=True))
        probe = np.zeros((len(times), *system.discretisation.free.shape), complex)
        images = np.zeros((2, len(times), len(places), len(places)), complex)
        for column, place in enumerate(places):
            for part, unit in enumerate((1, 1j)):
                probe.reshape(len(times), -1)[:, place] = unit
                image = term.tangent(probe)
                images[part, :, :, column] = pace * image.reshape(len(times), -1)[:, places]
            probe.reshape(len(times), -1)[:, place] = 0
        of_one, of_i = images
        direct, crossed = (of_one - 1j * of_i) / 2, (of_one + 1j * of_i) / 2
        if system.paced:  # only an ODE has a clock, so each entry is a field
            linear = system.paced.matrices[0][np.ix_(places, places)] * pace[..., None]
            real = np.array(system.problem.space.real)[places]
            direct, crossed = direct + linear / (1 + real), crossed + linear * real / 2
        if system.comm.size == 1:
            return scipy.fft.fft([direct, crossed], axis=1, norm="forward")
        # Each rank adds its times to the sums and differences of the block's frequencies.
        count = min(system.sampler.times, 4 * int(np.abs(self._frequencies).max()) + 1)
        numbers = np.fft.fftfreq(count, 1 / count).round()
        waves = np.exp(-1j * TAU * np.outer(numbers, times) / system.sampler.times)
        spectra = np.array([np.tensordot(waves, each, 1) for each in (direct, crossed)])
        return system.total(spectra / system.sampler.times)

    def _on_long_waves(self, places: Array) -> Array:
        """The same for a steady state with several axes, on a small grid. The ranks take turns.

        Waves that are shorter than the block's own link its modes only weakly, which a
        preconditioner may ignore.
        """
        system, space = self._system, self._system.problem.space
        fields, chosen = np.divmod(places, system.discretisation.size)
        numbers = system.discretisation.numbers[:, chosen]
        reaches = np.abs(numbers).max(axis=1).tolist()
        shape = tuple(min(n, 2 * reach + 1) for n, reach in zip(system.counts[1:], reaches))
        term = NonlinearOperator(system.problem, shape, 1, system.degree)
        layout = term.discretisation
        term.linearise(layout.pack(space.resize(system.whole(system.beta), shape)))
        chosen, probe = layout.locate(numbers), np.zeros((1, *layout.free.shape), complex)
        spectra = np.zeros((2, 1, len(places), len(places)), complex)
        for column in range(system.comm.rank, len(places), system.comm.size):
            probe[0, fields[column], chosen[column]] = 1
            of_one, of_i = (term.tangent(unit * probe)[0, fields, chosen] for unit in (1, 1j))
            spectra[:, 0, :, column] = (of_one - 1j * of_i) / 2, (of_one + 1j * of_i) / 2
            probe[0, fields[column], chosen[column]] = 0
        return system.total(spectra)

    def _pick(self, coefficients: Array) -> Array:
        """The chosen entries of local coefficients, or of a stack of them: (..., entry)."""
        flat = coefficients.reshape(*coefficients.shape[:-3], self._system.beta.size)
        picked = np.zeros((*flat.shape[:-1], len(self._fields)), complex)
        picked[..., self._mine] = flat[..., self._at]
        return self._system.total(picked)

    def _coordinates(self, coefficients: Array) -> Array:
        return (self._pick(coefficients) * self._scale).view(float)[..., self._kept]

    def _locate(
        self, frequencies: Array, modes: Array, wanted: Array | bool
    ) -> tuple[Array, Array]:
        """Which wanted entries this rank owns, and their places in its flat coefficients."""
        system, owned = self._system, self._system.sampler.owned
        mine = np.flatnonzero(wanted & (owned.start <= modes) & (modes < owned.stop))
        places = (frequencies + system.counts[0] // 2, self._fields, modes - owned.start)
        return mine, np.ravel_multi_index([place[mine] for place in places], system.beta.shape)
