"""Write a loop's coefficients to an HDF5 dataset, from any layout of ranks.

No rank holds more than its own part and one frequency. `Loop.from_coefficients` is the reader:
given the dataset, each rank takes only its own part from it.
"""

import math
from collections import deque
from collections.abc import Callable
from pathlib import Path

import h5py

from rpo.core.arrays import Shape
from rpo.io.hdf5.access import writing
from rpo.orbits.loop import Loop
from rpo.parallel.layout import least_split_size
from rpo.parallel.progress import stage

COEFFICIENTS = "coefficients"
# The bounds on the coefficients in a chunk: 32 kB, so that the index stays small beside the data,
# and 64 MB, since HDF5 copies a chunk to checksum it, and refuses one of 4 GiB.
SMALLEST_CHUNK, LARGEST_CHUNK = 2**11, 2**22


@stage("writing the file")
def write_loop(path: Path, loop: Loop, describe: Callable[[h5py.File], None]) -> None:
    """Make a file with the loop's coefficients, and with whatever `describe` then adds to it.

    All ranks of the loop's pool call this together. The first one writes what the others send,
    and if it fails, all raise its error.
    """
    ranks, blocks = loop.layout.pool, loop.stream()

    def write() -> None:
        shape = loop.whole_shape
        try:
            with writing(path, "w") as file:
                dataset = file.create_dataset(
                    COEFFICIENTS, shape, complex, chunks=chunk_shape(shape), fletcher32=True
                )
                for frequencies, block in blocks:
                    dataset[frequencies] = block
                describe(file)
        finally:
            deque(blocks, maxlen=0)  # after a failure, the other ranks are still sending

    if ranks.rank > 0:
        deque(blocks, maxlen=0)
    ranks.on_leader(write)


def chunk_shape(shape: Shape) -> Shape:
    """The HDF5 chunks for coefficients of the shape (frequency, field, *modes).

    HDF5 reads whole chunks. So a loop that ranks may split is cut by frequency, as they split it.
    """
    if math.prod(shape) < min(least_split_size(), LARGEST_CHUNK + 1):
        return shape
    chunks = [min(shape[0], math.ceil(SMALLEST_CHUNK / math.prod(shape[1:])))]
    for axis in range(1, len(shape)):
        chunks.append(min(shape[axis], max(1, LARGEST_CHUNK // math.prod(shape[axis + 1 :]))))
    return tuple(chunks)
