"""All Floquet exponents of an ODE's orbit, however stiff it is."""

import math
from dataclasses import replace

import numpy as np

from rpo.core.arrays import TAU, Array
from rpo.stability.blocks.triangular import TriangularBlock, blocks_of
from rpo.stability.coordinates import Coordinates, deflated, frames, marginal_directions
from rpo.stability.estimate import (
    NOISE,
    SMALL,
    Request,
    SpectrumEstimate,
    blunted,
    paired,
    product_values,
)
from rpo.stability.methods.collocation import MAX_STEPS, CollocationMesh, integral, propagators
from rpo.stability.methods.volume_growth import volume_growth

# The steps that the first attempt may spend on following stiff directions. Then those of the last
# attempt, as far as they fit in `MAX_WORK`, which counts steps times unknowns cubed.
CHEAP_STEPS, COSTLY_STEPS, MAX_WORK = 400, 16_000, 2e7
# A value whose error is above this share of it, or of 1/T, is worth another attempt.
RESOLVED = 1e-6
# Volumes serve for multipliers below exp(-DAMPED), if their compound is no larger than this.
DAMPED, MAX_COMPOUND = 5.0, 35
# A volume's mesh is halved at most this often.
HALVINGS = 3
# A multiplier with this relative error has no right digit.
NO_DIGIT = 0.1
# Multipliers this close, relative to their size, may be a Jordan block that noise splits.
CLUSTERED = 1e-2


def of_cycle(request: Request) -> SpectrumEstimate:
    """All values. The second route has a blunted loop, noise, and a mesh with twice the step."""
    whole = Coordinates(request.problem, (), request.subspace)
    mesh = CollocationMesh.adapted(whole, request.loop, request.period)
    blocks = blocks_of(request, mesh)
    if len(blocks) == 1:
        return _of_block(request, blocks[0], mesh)
    return SpectrumEstimate.joined(
        [_of_block(request, block, mesh.on(block.coordinates)) for block in blocks]
    )


def _of_block(request: Request, block: TriangularBlock, mesh: CollocationMesh) -> SpectrumEstimate:
    """Follow as many directions as is cheap, and get the rest from volumes; else follow more."""
    second = replace(request, loop=blunted(request.loop), vectors=False)
    meshes = (
        mesh,
        CollocationMesh.adapted(block.coordinates, second.loop, request.period, more=1).shaken(
            NOISE
        ),
    )
    size = len(block.coordinates)
    steps = [meshes[0].pieces(directions).sum() for directions in range(1, size + 1)]
    budgets = len(mesh) + CHEAP_STEPS, len(mesh) + min(COSTLY_STEPS, MAX_WORK / size**3)
    best = None
    for followed in sorted({int(np.searchsorted(steps, most, "right")) for most in budgets}):
        fine, coarse = meshes[0].cut(2 * meshes[0].pieces(followed)), meshes[1]
        estimate = _direct(request, block, fine, noisy=True)
        other = _direct(second, block, coarse.cut(coarse.pieces(followed)))
        estimate = estimate.checked_by(other, request.frequency).leading(size)
        if followed == size:
            divergence = integral(fine.widths, np.einsum("sjaa->sj", fine.matrices[:, 1:]))
            gap = abs(divergence / request.period - estimate.values.real.sum())
            shares = estimate.errors / estimate.errors.sum()
            estimate = replace(estimate, errors=np.maximum(estimate.errors, gap * shares))
        # A multiplier with no right digit may be all round-off, by which both routes err alike.
        lost = ~estimate.marginal & (estimate.errors * request.period > NO_DIGIT)
        lost &= _unresolved(request, estimate)
        tops = estimate.values.real + estimate.errors
        estimate = replace(
            estimate,
            values=np.where(lost, np.minimum(tops, 0), estimate.values),
            errors=np.where(lost, np.inf, estimate.errors),
        )
        estimate = _from_volumes(request, estimate, meshes)
        unresolved = _unresolved(request, estimate)
        if best is None or unresolved.sum() <= _unresolved(request, best).sum():
            best = estimate
        if not unresolved.any():
            break
    assert best is not None
    return best


def _direct(
    request: Request, block: TriangularBlock, mesh: CollocationMesh, noisy: bool = False
) -> SpectrumEstimate:
    """The values of the product of the steps' maps. With `noisy`, round-off is measured too."""
    coordinates, sizes, period = mesh.coordinates, mesh.sizes, request.period
    balance = np.outer(1 / sizes, sizes)
    closing = coordinates.action(request.closing) * balance
    maps = propagators(mesh.widths, mesh.matrices[:, 1:] * balance)
    maps[-1] = closing @ maps[-1]
    states = np.concatenate([mesh.states[:, 0], mesh.states[-1:, -1]])
    directions = marginal_directions(request.problem, states, False, request.subspace)
    exact_along, rank = block.marginal(directions) / sizes, block.rank
    # X(z) magnifies the loop's error along stiff directions. The step that leads to z damps it.
    along = np.roll(exact_along[:-1] @ maps.swapaxes(1, 2), 1, axis=0)
    factors = deflated(maps, along)
    logarithms, found = product_values(factors, rank, request.vectors, request.across)
    exact = np.linalg.eigvals(exact_along[-1] @ closing.T @ np.linalg.pinv(exact_along[0]))
    drift = paired(np.exp(logarithms[:rank]), exact)[1].max(initial=0) + NOISE
    if found is not None:
        found = found @ frames(along[0]).T * sizes
        found = coordinates.vectors(found / np.linalg.norm(found, axis=1, keepdims=True))
    estimate = SpectrumEstimate.of(logarithms / period, rank, drift / period, found)
    estimate.errors[:] += NOISE * np.abs(estimate.values)
    if noisy and _is_clustered(logarithms[rank:]):
        rng = np.random.default_rng(0)
        for place in (0, len(factors) // 3, 2 * len(factors) // 3):
            shaken = factors.copy()
            shaken[place] += 10 * drift * rng.normal(size=closing.shape) @ factors[place]
            other = SpectrumEstimate.of(product_values(shaken, rank)[0] / period, rank, 0, None)
            estimate = estimate.checked_by(other, request.frequency)
    return estimate


def _is_clustered(logarithms: Array) -> bool:
    gaps = logarithms[:, None] - logarithms
    gaps = np.hypot(gaps.real, (gaps.imag + np.pi) % TAU - np.pi)
    return bool((gaps < CLUSTERED).sum() > len(logarithms))


def _unresolved(request: Request, estimate: SpectrumEstimate) -> Array:
    """Which values are strongly damped, and less accurate than the orbit itself allows."""
    damping = -estimate.values.real * request.period
    floor = estimate.errors[estimate.marginal].max(initial=0)
    allowed = np.maximum(RESOLVED * np.abs(estimate.values), 100 * floor)
    return np.isinf(estimate.errors) | ((damping > DAMPED) & (estimate.errors > allowed))


def _from_volumes(
    request: Request, estimate: SpectrumEstimate, meshes: tuple[CollocationMesh, CollocationMesh]
) -> SpectrumEstimate:
    """Replace the unresolved values, in turn, by λ_k = (λ_1 + ... + λ_k) - (λ_1 + ... + λ_k-1)."""
    values, errors, period = estimate.values.copy(), estimate.errors.copy(), request.period
    closing, unresolved = (
        meshes[0].coordinates.action(request.closing),
        _unresolved(request, estimate),
    )
    first = int(unresolved.argmax()) if unresolved.any() else len(values)
    total, total_error = values[:first].sum() * period, errors[:first].sum() * period
    for index in range(first, len(values)):
        if math.comb(len(values), index + 1) > MAX_COMPOUND:
            break
        growth, error = _volume(meshes, closing, index + 1)
        rate, uncertainty = (growth - total).real / period, (error + total_error) / period
        # The direct route's own error means little once an earlier value has been replaced.
        if not uncertainty < min(errors[index] if index == first else np.inf, SMALL * abs(rate)):
            break
        angle = abs(np.angle(np.exp(1j * (growth - total).imag)))
        # Of a conjugate pair, the second member makes the product real again.
        is_second = abs(np.sin(total.imag)) > RESOLVED + total_error
        values[index] = rate + 1j * (-angle if is_second else angle) / period
        errors[index], total, total_error = uncertainty, growth, error
    else:
        index = len(values)
    if first < index < len(values):  # the rest are known only to lie below
        values[index:], errors[index:] = values[index - 1].real + errors[index - 1], np.inf
    return replace(estimate, values=values, errors=errors)


def _volume(
    meshes: tuple[CollocationMesh, CollocationMesh], closing: Array, order: int
) -> tuple[complex, float]:
    """The growth of a volume over one period, and its error."""
    fine, coarse = meshes
    for _ in range(HALVINGS):
        fine = fine.cut(2)
        growth, other = (volume_growth(mesh, closing, order) for mesh in (fine, coarse))
        turn = abs(abs(growth.imag) - abs(other.imag))
        error = math.hypot(growth.real - other.real, turn) + NOISE * abs(growth)
        if error < RESOLVED * abs(growth) or order == len(closing) or len(fine) > MAX_STEPS / 4:
            break
        coarse = coarse.cut(2)
    return growth, error
