"""Exponents that are too strongly damped to follow, from the growth of volumes.

A k-dimensional volume grows at λ_1 + ... + λ_k, as the leading solution of the k-th compound of
v' = A v. Once its expected growth is taken out, that solution varies no faster than the orbit, so
a mesh that suits the orbit gives it however stiff A is. For k = n this is Liouville's formula:
the sum of all exponents is the mean divergence.
"""

import math
from dataclasses import replace
from functools import cache
from itertools import combinations

import numpy as np

from rpo.core.arrays import Array
from rpo.core.errors import Failure
from rpo.core.tolerances import SOLVE_ROUND_OFF
from rpo.stability.blocks.periodic_schur import TINY, merge
from rpo.stability.estimate import SpectrumEstimate
from rpo.stability.methods.radau import MAX_STEPS, CollocationMesh, integral, propagators
from rpo.stability.request import SpectrumRequest

# The relative error that is sought in a damped exponent, and the largest with which it is used.
RESOLVED, USABLE = 1e-6, 1e-3
# A compound has at most so many rows, which covers every exponent of seven variables.
MAX_COMPOUND = 35
# At order 13, a mesh that has not converged after so many halvings is limited by round-off.
MAX_HALVINGS = 3


def with_volume_exponents(
    request: SpectrumRequest,
    estimate: SpectrumEstimate,
    first: int,
    meshes: tuple[CollocationMesh, CollocationMesh],
) -> SpectrumEstimate:
    """Replace the values from `first` on by λ_k = (λ_1 + ... + λ_k) - (λ_1 + ... + λ_k-1).

    `estimate` holds all values in order. The second of the `meshes` measures the error.
    """
    values, errors, period = estimate.values.copy(), estimate.errors.copy(), request.period
    closing = meshes[0].coordinates.action(request.closing)
    total, total_error = values[:first].sum() * period, errors[:first].sum() * period
    index = first
    while index < len(values) and math.comb(len(values), index + 1) <= MAX_COMPOUND:
        growth, error = _converged_growth(*meshes, closing, index + 1)
        rate, uncertainty = (growth - total).real / period, (error + total_error) / period
        # The error of the direct value means little once an earlier one has been replaced.
        if not uncertainty < min(errors[index] if index == first else np.inf, USABLE * abs(rate)):
            break
        angle = abs(np.angle(np.exp(1j * (growth - total).imag)))
        # Of a conjugate pair, the second member makes the product real again.
        is_second = abs(np.sin(total.imag)) > RESOLVED + total_error
        values[index] = rate + 1j * (-angle if is_second else angle) / period
        errors[index], total, total_error = uncertainty, growth, error
        index += 1
    if first < index:  # the rest are known only to lie below
        values[index:], errors[index:] = values[index - 1].real + errors[index - 1], np.inf
    return replace(estimate, values=values, errors=errors)


def _converged_growth(
    fine: CollocationMesh, coarse: CollocationMesh, closing: Array, order: int
) -> tuple[complex, float]:
    """`volume_growth` and its error, with both meshes halved until they agree."""
    growth, error = 0j, math.inf
    for halvings in range(MAX_HALVINGS):
        finer, second = fine.subdivided(2 ** (halvings + 1)), coarse.subdivided(2**halvings)
        if isinstance(finer, Failure) or isinstance(second, Failure):
            break
        growth, other = (volume_growth(mesh, closing, order) for mesh in (finer, second))
        turn = abs(abs(growth.imag) - abs(other.imag))
        error = math.hypot(growth.real - other.real, turn) + SOLVE_ROUND_OFF * abs(growth)
        if error < RESOLVED * abs(growth) or order == len(closing) or len(finer) > MAX_STEPS / 4:
            break
    return growth, error


def volume_growth(mesh: CollocationMesh, closing: Array, order: int) -> complex:
    """The logarithm of the product of the `order` leading multipliers.

    `closing` is the matrix of the element that closes the orbit.
    """
    subsets, terms = _compound(len(closing), order)
    rates = np.tensordot(mesh.balanced(mesh.matrices[:, 1:]), terms, 2)
    expected = mesh.eigenvalues.real[..., :order].sum(axis=-1)
    maps = propagators(mesh.widths, rates - expected[..., None, None] * np.eye(len(subsets)))
    minors = mesh.balanced(closing)[subsets[:, None, :, None], subsets[None, :, None, :]]
    (product,), scale = merge(np.concatenate([maps, np.linalg.det(minors)[None]]))
    values = np.linalg.eigvals(product).astype(complex)
    largest = values[np.abs(values).argmax()]
    return complex(np.log(largest + TINY) + scale + integral(mesh.widths, expected))


@cache
def _compound(size: int, order: int) -> tuple[Array, Array]:
    """The subsets of `order` axes, and the map (n, n, subset, subset) from A to its compound.

    The entry A_ij takes a subset that holds j to the one that holds i in its place, with the sign
    of the permutation that sorts it.
    """
    subsets = list(combinations(range(size), order))
    terms = np.zeros((size, size, len(subsets), len(subsets)))
    for column, subset in enumerate(subsets):
        for place, old in enumerate(subset):
            others = [axis for axis in subset if axis != old]
            for new in set(range(size)) - set(others):
                image = tuple(sorted([*others, new]))
                terms[new, old, subsets.index(image), column] = (-1) ** (place + image.index(new))
    return np.array(subsets), terms
