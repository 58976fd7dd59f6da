"""A judge that shares no code with rpo: Fourier collocation with dense matrices and LAPACK."""

import numpy as np
from scipy.optimize import brentq


class Collocation:
    """A model on a grid with an odd number of points. A state is one flat real vector."""

    i, exp, log, conj = 1j, np.exp, np.log, np.conj

    def __init__(self, model, points=None):
        self.model, points = model, points or model.points
        self.shape = (len(model.uniform), *[points] * len(model.lengths))
        self.axes = tuple(range(-len(model.lengths), 0))
        numbers = np.fft.fftfreq(points, 1 / points)
        self.k = np.meshgrid(*(2 * np.pi / size * numbers for size in model.lengths), indexing="ij")

    def _times(self, symbol, u):
        result = np.fft.ifftn(symbol * np.fft.fftn(u, axes=self.axes), axes=self.axes)
        return result if np.iscomplexobj(u) else result.real

    def diff(self, u, axis=0):
        return self._times(1j * self.k[axis], u)

    def lap(self, u):
        return self.smooth(np.negative, u)

    def smooth(self, symbol, u):
        return self._times(symbol(sum(k**2 for k in self.k)), u)

    def integral(self, u):
        return u.mean(self.axes, keepdims=True) * np.prod(self.model.lengths)

    def fields(self, states):
        """The values (..., field, x, ...) of flat states."""
        states = np.ascontiguousarray(states)
        values = states.view(complex) if self.model.is_complex else states
        return values.reshape(*states.shape[:-1], *self.shape)

    def flat(self, fields):
        fields = np.ascontiguousarray(fields, complex if self.model.is_complex else float)
        return fields.view(float).reshape(*fields.shape[: -len(self.shape)], -1)

    def rates(self, states, p):
        field_axis = -len(self.shape)
        rates = self.model.rates(self, p, *np.moveaxis(self.fields(states), field_axis, 0))
        return self.flat(np.stack(rates, field_axis))

    def jacobian(self, state, p):
        """By central differences of fourth order."""
        steps = 1e-3 * np.eye(len(state))
        near, far = (
            self.rates(state + n * steps, p) - self.rates(state - n * steps, p) for n in (1, 2)
        )
        return (8 * near - far).T / 12e-3

    def eigenvalues(self, state, p):
        """By descending real part, without the zero of a conserved mean."""
        jacobian = self.jacobian(state, p)
        if self.model.conserves_mean:
            jacobian -= 1e3 / len(state)  # moves the eigenvalue of the constant mode far down
        values = np.linalg.eigvals(jacobian)
        return values[np.argsort(-values.real)]

    def steady(self, state, p):
        """By Newton's method, with a small shift since translations make its matrix singular."""
        for _ in range(30):
            jacobian, rates = self.jacobian(state, p), self.rates(state, p)
            step = np.linalg.solve(jacobian - 1e-6 * np.eye(len(state)), rates)
            state = state - step + step.mean() * self.model.conserves_mean
            if np.abs(step).max() < 1e-7 or np.abs(rates).max() < 1e-10:
                return state
        raise AssertionError("the judge's own solve fails")

    def continued(self, state, start, end):
        for p in np.linspace(start, end, 4)[1:]:
            state = self.steady(state, p)
        return state

    def uniform(self, p):
        values = np.reshape(self.model.uniform, (-1, *[1] * len(self.axes)))
        coarse = Collocation(self.model, 1)
        values = coarse.fields(coarse.steady(coarse.flat(values), p))
        return self.flat(np.broadcast_to(values, self.shape))

    def onset(self):
        """The value of p at which the uniform state becomes unstable."""
        return brentq(
            lambda p: self.eigenvalues(self.uniform(p), p)[0].real, *self.model.values[:2]
        )

    def pattern(self, p):
        """The steady state into which cos x, or cos x cos y, grows by implicit Euler steps."""
        state = self.uniform(p)
        grids = np.meshgrid(*(np.arange(n) / n for n in self.shape[1:]), indexing="ij")
        wave = np.prod([np.cos(2 * np.pi * grid) for grid in grids], axis=0)
        coarse = Collocation(self.model, 7)
        step = 0.3 / coarse.eigenvalues(coarse.uniform(p), p)[0].real
        change = self.flat(np.broadcast_to(0.03 * wave, self.shape))
        state, identity = state + change, np.eye(len(state))
        for _ in range(16):
            state = state + np.linalg.solve(
                identity / step - self.jacobian(state, p), self.rates(state, p)
            )
        return self.steady(state, p)


def variance(fields):
    """The mean square of the first field's variation in space. Shifts do not change it."""
    return float(np.var(fields[0]))
