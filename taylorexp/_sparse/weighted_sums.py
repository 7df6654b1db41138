"""Weighted sums of vectors, written into the rows of a stack."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._engines.portable.operations import Operations
from .._engines.request import Array


class WeightedSums(NamedTuple):
    """The assignment array[first + i] = Σₖ weights[i, k] vectors[k], with += if it `adds`.

    Both stacks are contiguous and of one dtype.
    """

    weights: np.ndarray
    vectors: Array
    array: Array
    first: int
    adds: bool


def write_weighted_sums(ops: Operations, sums: WeightedSums) -> Array:
    """Compute the sums in pieces that fit the CPU's cache, and return the updated array.

    The given array may be overwritten.
    """
    xp, (weights, vectors, array, first, adds) = ops.xp, sums
    (count, terms), (_, n, columns) = weights.shape, array.shape
    weights = xp.asarray(np.ascontiguousarray(weights), dtype=array.dtype, device=ops.device(array))
    length = max(1, ops.chunk_bytes // (count * columns * ops.itemsize(array)))
    for start in range(0, n, length):
        part = slice(start, min(start + length, n))
        block = weights @ xp.reshape(vectors[:, part, :], (terms, -1))
        place = slice(first, first + count), part, ...
        write = ops.increase if adds else ops.assign
        array = write(array, place, xp.reshape(block, (count, -1, columns)))
    return array
