"""One Jacobian product, against a raw FFTW pair and against a product written by hand."""

from functools import partial
from pathlib import Path

import numpy as np
from mpi4py_fft import fftw

import rpo
from benchmarks.tools import best_time, report
from rpo.core import fourier
from rpo.solvers.levenberg.normal_operator import NormalOperator64
from rpo.solvers.levenberg.normal_operator32 import NormalOperator32
from rpo.solvers.levenberg.scalings import Scalings
from rpo.systems.system import System
from rpo.timestepping.rates import rate_of


def run(_: Path) -> None:
    for resolution, limit in (((32, 48), 2.0), ((256, 256), 1.5)):
        _compare(resolution, limit)
    _normal_product("cgle", 14, (22, 44))
    _normal_product("kolmogorov", 2, (22, 18, 44))


def _normal_product(name: str, row: int, resolution: tuple[int, ...]) -> None:
    """A product with the normal matrix of a rough solve, by the SIMD kernels and through FFTW."""
    problem, loop = rpo.Problem(name), rpo.published(name, row).load_loop().resized(resolution)
    system = System(problem, loop, degree=2)
    system.linearise(system.start)
    scalings, seconds = Scalings(system, rate_of(problem, loop)), []
    for squares in (NormalOperator32(system, scalings), NormalOperator64(system, scalings)):
        squares.linearise(point := squares.inward(system.start))
        units = np.tile(point / np.linalg.norm(point), (20, 1))
        seconds.append(best_time(partial(squares.products, units), repeat=20) / len(units))
    report(
        f"normal product of {name} at {'×'.join(map(str, resolution))}",
        f"{1e6 * seconds[0]:.0f} µs by SIMD, {seconds[1] / seconds[0]:.1f} times as fast as FFTW",
    )


def _compare(resolution: tuple[int, int], limit: float) -> None:
    problem, loop = rpo.Problem("cgle"), rpo.published("cgle", 14).load_loop().resized(resolution)
    system = System(problem, loop)
    system.linearise(system.start)
    out, padded = (
        np.empty_like(system.start),
        (system.time_transform.times, *system.nonlinear.padded),
    )
    spectrum = fftw.aligned(padded, dtype=complex)
    backward = fftw.ifftn(spectrum, axes=(0, 1))
    forward = fftw.fftn(backward.output_array, axes=(0, 1))
    spectrum[...] = 0
    a, diagonal = system.beta[:, 0], system.diagonal.entries[:, 0]
    field = fourier.synthesise(a, padded, (0, 1))
    factor = (1 + 1j * problem.parameters["mu"]) / field.size
    direct, crossed = 2 * factor * abs(field) ** 2, factor * field**2
    kept = np.ix_(*map(fourier.indices, a.shape))

    def by_hand() -> np.ndarray:
        spectrum[kept] = a
        values = backward()
        values[...] = direct * values + crossed * values.conj()
        return diagonal * a + forward()[kept]

    system.product(system.start, out)
    np.testing.assert_allclose(by_hand(), system.unpack(out)[0][:, 0], atol=1e-9)
    ours, raw, hand = (
        best_time(task, repeat=30, number=1 + 100_000 // field.size)
        for task in (
            lambda: system.product(system.start, out),
            lambda: (backward(), forward()),
            by_hand,
        )
    )
    name = f"product at {resolution[0]}×{resolution[1]}"
    report(
        name,
        f"{1e6 * ours:.0f} µs, {ours / raw:.2f} raw pairs (target {limit})",
        ours <= limit * raw,
    )
    report(name, f"{ours / hand:.2f} of one by hand in NumPy and FFTW (target 1)", ours <= hand)
