"""The array types that all packages share, and the real inner product of complex arrays."""

import math
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]
Shape: TypeAlias = tuple[int, ...]
TAU = 2 * np.pi


def flatten(vectors: Array) -> Array:
    """A stack of complex arrays as the rows of a real matrix, with the same inner products."""
    size = math.prod(vectors.shape[1:])
    return np.ascontiguousarray(vectors, complex).reshape(len(vectors), size).view(float)
