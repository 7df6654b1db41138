"""Summing the terms of a step for all of its times, straight into the result."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..._engines.portable.operations import Operations
from ..._engines.request import Array

_TERMS_AT_ONCE = 16


class Scale(NamedTuple):
    """2^exponent times a factor near 1 in size. The last axis of `exponent` is for the columns."""

    exponent: np.ndarray
    factor: Any

    def times_exp(self, logs: Any) -> Scale:
        whole = np.rint(logs.real / math.log(2) + np.log2(np.abs(self.factor)))
        rest = logs - whole * math.log(2)
        # Past 2^53 the rest is only rounding, and the power of two alone leaves the range.
        factor = self.factor * np.exp(np.where(np.abs(rest.real) < 4, rest, 0))
        return Scale(self.exponent + whole[..., None], factor)

    def moved_into_range(
        self, ops: Operations, v: Array, sizes: np.ndarray, norm: float
    ) -> tuple[Array, Scale]:
        """A new `v` for the same product with the scale, that can be multiplied by such a norm."""
        lowest = -(math.frexp(norm)[1] // 2)
        highest, given = lowest + ops.precision(v).max_exponent // 4, np.frexp(sizes)[1]
        change = np.minimum(np.maximum(given, lowest), highest) - given
        return _scaled(ops, v, change, 1.0), Scale(self.exponent - change, self.factor)


def _scaled(ops: Operations, x: Array, exponent: np.ndarray, factor: Any) -> Array:
    """As a new array. The power of two may be out of range where the product is not."""
    limit = ops.precision(x).max_exponent - 8
    for _ in range(3):
        part = np.minimum(np.maximum(exponent, -limit), limit)
        x = x * ops.xp.asarray(factor * np.exp2(part), dtype=x.dtype, device=ops.device(x))
        exponent, factor = exponent - part, 1.0
        if not np.count_nonzero(exponent):
            break
    return x


class Results:
    """The rows of `array` are filled in turn, a step at a time."""

    def __init__(self, ops: Operations, shape: tuple[int, ...], dtype: Any, device: Any) -> None:
        self.ops, self.place = ops, {"dtype": dtype, "device": device}
        self.array = ops.xp.zeros(shape, **self.place)
        held = min(_TERMS_AT_ONCE, 2 * (shape[0] - 1))
        self.held = ops.xp.empty((held, *shape[1:]), **self.place)
        self.row = self.terms = self.waiting = self.summed = 0
        self.weights = np.zeros((0, 0))
        self.mixture: np.ndarray | None = None

    def begin(self, weights: np.ndarray, is_smooth: bool) -> None:
        """With a row for each time. It forgets a step that was not finished.

        Where the result `is_smooth` in time, a few sums are made, and each time is a mixture.
        """
        if self.summed:
            rows = slice(self.row, self.row + len(self.weights))
            self.array = self.ops.assign(self.array, (rows, ...), 0)
        self.weights, self.mixture, self.waiting, self.summed = weights, None, 0, 0
        if is_smooth and 32 < len(weights) < math.prod(self.array.shape[1:]) / 16:
            left, values, right = np.linalg.svd(weights, full_matrices=False)
            kept = values > values[0] * 2.0 ** (2 - self.ops.precision(self.array).bits)
            self.weights, self.mixture = right[kept], left[:, kept] * values[kept]

    def keep(self, term: Array) -> None:
        self.held = self.ops.assign(self.held, (self.waiting, ...), term)
        self.waiting += 1
        if self.waiting == self.held.shape[0]:
            self._sum_held()

    def finish(self, scale: Scale, last: Array | None) -> None:
        """`last` is the sum for one more time."""
        ops = self.ops
        self._sum_held()
        count, self.summed = len(scale.factor), 0
        if self.mixture is not None:
            mixture = ops.xp.asarray(self.mixture, **self.place)
            made, mixed = (slice(self.row, self.row + k) for k in mixture.shape[::-1])
            for part in self._parts(count):
                sums = self._weighted(mixture, self.array[made, part, :])
                self.array = ops.assign(self.array, (mixed, part, ...), sums)
        if last is not None:
            self.array = ops.assign(self.array, (self.row + count - 1, ...), last)
        rows = slice(self.row, self.row + count)
        for part in self._parts(count):
            sums = self.array[rows, part, :]
            sums = _scaled(ops, sums, scale.exponent[:, None, :], scale.factor[:, None, None])
            self.array = ops.assign(self.array, (rows, part, ...), sums)
        self.row += count

    def in_order_of(self, indices: np.ndarray) -> Array:
        """With row k moved to `indices[k]`, in place. The rows left over are zero."""
        ops, array = self.ops, self.array
        goals = indices.tolist()
        goals += sorted({*range(array.shape[0])} - {*goals})
        for row in range(len(goals)):
            while (goal := goals[row]) != row:
                moving = ops.xp.asarray(array[row, ...], copy=True)
                array = ops.assign(array, (row, ...), array[goal, ...])
                array = ops.assign(array, (goal, ...), moving)
                goals[row], goals[goal] = goals[goal], goal
        return array

    def _sum_held(self) -> None:
        ops, xp, count = self.ops, self.ops.xp, self.waiting
        if not count:
            return
        weights = self.weights[:, self.summed : self.summed + count]
        self.summed, self.waiting = self.summed + count, 0
        if not (wanted := np.flatnonzero(weights.any(axis=1))).size:
            return
        first, last = int(wanted[0]), int(wanted[-1]) + 1
        rows = slice(self.row + first, self.row + last)
        weights = xp.asarray(np.ascontiguousarray(weights[first:last]), **self.place)
        for part in self._parts(last - first):
            sums = self._weighted(weights, self.held[:count, part, :])
            self.array = ops.increase(self.array, (rows, part, ...), sums)

    def _weighted(self, weights: Array, vectors: Array) -> Array:
        xp, (count, *shape) = self.ops.xp, vectors.shape
        return xp.reshape(weights @ xp.reshape(vectors, (count, -1)), (-1, *shape))

    def _parts(self, count: int) -> list[slice]:
        """Of the vectors, so short that `count` of them fit the cache."""
        _, n, columns = self.array.shape
        row_bytes = max(count, 1) * columns * self.ops.itemsize(self.array)
        length = max(1, self.ops.block_bytes // row_bytes)
        return [
            slice(start, min(start + length, n)) for start in range(0, n if count else 0, length)
        ]
