"""Exponents that are too strongly damped to follow, from the growth of volumes.

A k-dimensional volume grows at λ_1 + ... + λ_k, as the leading solution of the k-th compound of
v' = A v. Once its expected growth is taken out, that solution varies no faster than the orbit, so
a mesh that suits the orbit gives it however stiff A is. For k = n this is Liouville's formula:
the sum of all exponents is the mean divergence.
"""

from functools import cache
from itertools import combinations

import numpy as np

from rpo.core.arrays import Array
from rpo.stability.methods.collocation import CollocationMesh, integral, propagators
from rpo.stability.periodic_schur import TINY, merge


def volume_growth(mesh: CollocationMesh, closing: Array, order: int) -> complex:
    """The logarithm of the product of the `order` leading multipliers.

    `closing` is the matrix of the element that closes the orbit.
    """
    balance = np.outer(1 / mesh.sizes, mesh.sizes)
    subsets, terms = _compound(len(closing), order)
    rates = np.tensordot(mesh.matrices[:, 1:] * balance, terms, 2)
    expected = mesh.eigenvalues.real[..., :order].sum(axis=-1)
    maps = propagators(mesh.widths, rates - expected[..., None, None] * np.eye(len(subsets)))
    minors = (closing * balance)[subsets[:, None, :, None], subsets[None, :, None, :]]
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
