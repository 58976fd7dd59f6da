"""Reuse what a costly preconditioner has computed, in the later steps of Newton's method."""

import sys

import numpy as np

from rpo.core.arrays import Array
from rpo.solvers.preconditioners.base import Preconditioner
from rpo.systems.system import System

# An image whose own share of the span is below this is mostly round-off of the Gram matrix.
DEPENDENT = 1e-11


class RecyclingPC(Preconditioner):
    """Keeps the first results Z of a preconditioner M, and makes later ones exact on their span.

    With P the projector on the images JZ under the present Jacobian, the improved M' has
    J M' = P + (1 - P) J M (1 - P). GMRES spends its first iterations on the directions that M gets
    wrong, so Z holds those. It pays if M costs far more than a product with J. New results are
    used only from the next `update` on, so M' is linear during each solve.

    Args:
        system: The system whose Jacobian J is.
        inner: M.
        capacity: How many vectors to keep. Their images take as much memory again. Both need
            double precision: the images are nearly dependent, and GMRES can stagnate without it.
    """

    def __init__(self, system: System, inner: Preconditioner, capacity: int) -> None:
        self._system, self._inner, self._support = system, inner, system.support()
        self.title, self.is_sound = f"{inner.title}, with recycling", inner.is_sound
        capacity = min(capacity, *system.layout.all.allgather(system.beta.size))
        self._vectors = np.empty((capacity, len(system.start[self._support])))
        self._count, self._images = 0, self._vectors[:0]
        self._whole, self._whole_image = np.zeros((2, len(system.start)))

    def update(self) -> bool:
        if not self._inner.update():
            return False
        system, support = self._system, self._support
        self._images = self._vectors[:0]  # frees the old images first
        self._images = images = np.empty_like(self._vectors[: self._count])
        for vector, image in zip(self._vectors, images):
            self._whole[support] = vector
            system.product(self._whole, self._whole_image)
            image[...] = self._whole_image[support]
        gram = system.total(images @ images.T)
        lengths = np.sqrt(gram.diagonal() + sys.float_info.min)
        sizes, axes = np.linalg.eigh(np.nan_to_num(gram / np.outer(lengths, lengths)))
        kept = sizes > DEPENDENT * sizes.max(initial=0)
        self._whiten = (axes[:, kept] / np.sqrt(sizes[kept])).T / lengths
        return True

    def apply(self, vector: Array, out: Array) -> None:
        support, images = self._support, self._images
        if len(images):
            given = vector[support]
            self._whole[support] = given - self._weights(given) @ images
            self._inner.apply(self._whole, out)
            self._system.product(out, self._whole_image)
            missed = given - self._whole_image[support]
            out[support] += self._weights(missed) @ self._vectors[: len(images)]
        else:
            self._inner.apply(vector, out)
        if self._count < len(self._vectors):
            self._vectors[self._count] = out[support]
            self._count += 1

    def _weights(self, vector: Array) -> Array:
        """The combination of the images that is nearest to `vector`."""
        return np.asarray(self._whiten @ self._system.total(self._images @ vector) @ self._whiten)
