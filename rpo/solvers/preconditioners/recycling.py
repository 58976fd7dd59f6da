"""Reuse what a costly preconditioner has computed, in the later steps of Newton's method."""

from collections.abc import Callable

import numpy as np

from rpo.core.arrays import Array
from rpo.systems.system import System

# An image whose own share of the span is below this adds nothing to the others.
DEPENDENT = 1e-11


class Recycler:
    """Keeps the first results Z of a preconditioner M, and makes later ones exact on their span.

    With P the projector on the images JZ under the present Jacobian, the improved M' has
    J M' = P + (1 - P) J M (1 - P). GMRES spends its first iterations on the directions that M gets
    wrong, so Z holds those. It pays if M costs far more than a product with J.

    Args:
        system: The system whose Jacobian J is.
        capacity: How many vectors to keep. Their images take as much memory again.
    """

    def __init__(self, system: System, capacity: int) -> None:
        self._system, self._count, self._support = system, 0, system.support()
        self._vectors = np.empty((capacity, len(system.start[self._support])))

    def around(self, inner: Callable[[Array, Array], None]) -> Callable[[Array, Array], None]:
        """M' for the preconditioner `inner`, from the vectors kept so far. It is linear."""
        system, vectors = self._system, self._vectors[: self._count]
        images, support = np.empty_like(vectors), self._support
        whole, whole_image = np.zeros((2, len(system.start)))
        for vector, image in zip(vectors, images):
            whole[support] = vector
            system.product(whole, whole_image)
            image[...] = whole_image[support]
        gram = system.total(images @ images.T)
        lengths = np.sqrt(gram.diagonal()) + 1e-300
        sizes, axes = np.linalg.eigh(np.nan_to_num(gram / np.outer(lengths, lengths)))
        kept = sizes > DEPENDENT * sizes.max(initial=0)
        whiten = (axes[:, kept] / np.sqrt(sizes[kept])).T / lengths

        def weights(vector: Array) -> Array:
            return np.asarray(whiten @ system.total(images @ vector) @ whiten)

        def apply(vector: Array, out: Array) -> None:
            if len(vectors):
                given = vector[support]
                whole[support] = given - weights(given) @ images
                inner(whole, out)
                system.product(out, whole_image)
                out[support] += weights(given - whole_image[support]) @ vectors
            else:
                inner(vector, out)
            if self._count < len(self._vectors):
                self._vectors[self._count] = out[support]
                self._count += 1

        return apply
