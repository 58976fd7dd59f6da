"""A `Scatter` whose sources are spread over the ranks."""

from dataclasses import replace

import numpy as np

from rpo.core.arrays import Array
from rpo.kernels.scatter import Scatter
from rpo.parallel import work
from rpo.parallel.ranks import RankGroup


class DistributedScatter:
    """A sparse map from an array (row, mode), split by mode, to a vector on each rank.

    Each rank fetches just the entries that it reads, in one all-to-all exchange, and then applies
    a local matrix. Unlike a PETSc matrix, this holds nothing that must be destroyed collectively.

    Args:
        scatter: This rank's entries. Its sources index the whole array, flattened.
        size: The length of this rank's image.
        modes: This rank's modes. The ranks hold consecutive blocks, in order.
        ranks: They construct and apply the map together.
    """

    def __init__(self, scatter: Scatter, size: int, modes: slice, ranks: RankGroup) -> None:
        self._comm = comm = ranks.comm
        bounds = np.array([0, *comm.allgather(modes.stop)])
        needed, columns = np.unique(scatter.sources, return_inverse=True)
        rows, needed_modes = np.divmod(needed, bounds[-1])
        owners = np.searchsorted(bounds, needed_modes, "right") - 1
        at_owner = rows * np.diff(bounds)[owners] + needed_modes - bounds[owners]

        # The entries arrive in the order of their owners.
        order = np.argsort(owners, kind="stable")
        self._matrix = replace(scatter, sources=np.argsort(order)[columns]).matrix(size, len(order))
        self._receive_counts = np.bincount(owners, minlength=comm.size).tolist()
        self._requests: list[Array] = comm.alltoall(
            np.split(at_owner[order], np.cumsum(self._receive_counts)[:-1])
        )
        """For each rank, the places in this rank's array that it reads."""
        self._send_counts = [len(places) for places in self._requests]

    def __call__(self, local: Array) -> Array:
        """This rank's image, from its modes of the array."""
        sent = local.take(np.concatenate(self._requests))
        received = self._exchange(sent, self._send_counts, self._receive_counts)
        return np.asarray(self._matrix @ received.view(float)).view(complex)

    def add_transpose(self, image: Array, local: Array) -> None:
        """Add the transpose of the map, applied to the images, to this rank's modes `local`."""
        sent = (self._matrix.T @ image.ravel().view(float)).view(complex)
        received = self._exchange(sent, self._receive_counts, self._send_counts)
        parts = np.split(received, np.cumsum(self._send_counts)[:-1])
        for places, part in zip(self._requests, parts):
            local.flat[places] += part

    def _exchange(self, sent: Array, send_counts: list[int], receive_counts: list[int]) -> Array:
        received = np.empty(sum(receive_counts), complex)
        work.counts[work.BYTES] += sent.nbytes
        self._comm.Alltoallv([sent, send_counts], [received, receive_counts])
        return received
