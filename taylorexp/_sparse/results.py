"""Summing the terms of a step for all of its times, straight into the result."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import reduce
from operator import mul
from typing import Any, NamedTuple

import numpy as np

from .._machine.arrays.operations import Operations
from .._machine.request import Array
from .engine import SparseEngine
from .weighted_sums import WeightedSums

_TERMS_AT_ONCE = 16
_ORDINARY_LOG = 4.0


class Scale(NamedTuple):
    """2^exponent times a factor of ordinary size. The exponent's last axis is for the columns."""

    exponent: np.ndarray
    factor: Any

    def times_exp(self, logs: Any) -> Scale:
        sizes = logs.real + math.log(abs(self.factor))
        if not np.count_nonzero(np.abs(sizes) > _ORDINARY_LOG):
            return Scale(self.exponent, self.factor * np.exp(logs))
        whole = np.rint(sizes / math.log(2))
        rest = logs - whole * math.log(2)
        # Past 2^53 the rest is only rounding, and the power of two alone leaves the range.
        factor = self.factor * np.exp(np.where(np.abs(rest.real) < _ORDINARY_LOG + 1, rest, 0))
        return Scale(self.exponent + whole[..., None], factor)

    def moved_into_range(
        self, ops: Operations, v: Array, sizes: np.ndarray, norm: float
    ) -> tuple[Array, Scale]:
        """A new `v` for the same product with the scale, that can be multiplied by such a norm."""
        lowest = -(math.frexp(norm)[1] // 2)
        highest, given = lowest + ops.precision(v).max_exponent // 4, np.frexp(sizes)[1]
        change = np.minimum(np.maximum(given, lowest), highest) - given
        v = reduce(mul, _scale_factors(ops, v, change, 1.0), v)
        return v, Scale(self.exponent - change, self.factor)


def _scale_factors(
    ops: Operations, like: Array, exponent: np.ndarray, factor: Any
) -> Iterator[Array]:
    """Of 2^exponent times the factor, which may be out of range where a product with it is not."""
    limit, device = ops.precision(like).max_exponent - 12, ops.device(like)
    for _ in range(3):
        fits = not np.count_nonzero(np.abs(exponent) > limit)
        part = exponent if fits else exponent.clip(-limit, limit)
        yield ops.xp.asarray(factor * np.exp2(part), dtype=like.dtype, device=device)
        if fits:
            return
        exponent, factor = exponent - part, 1.0


class Results:
    """The rows of `array` are filled in turn, a step at a time. It is the `Keep` of their sums."""

    def __init__(
        self, ops: Operations, engine: SparseEngine, shape: tuple[int, ...], **place: Any
    ) -> None:
        self.ops, self.engine, self.array = ops, engine, ops.xp.zeros(shape, **place)
        # Each weighted sum has a fixed cost, which short vectors share among more terms.
        capacity = min(max(_TERMS_AT_ONCE, 2**12 // math.prod(shape[1:])), 128, 2 * (shape[0] - 1))
        self.terms: Array = ops.xp.empty((capacity, *shape[1:]), **place) if capacity else None
        self.row = self.buffered = self.summed = 0
        self.weights = np.zeros((0, 0))
        self.coefficients: np.ndarray | None = None

    def add(self, row: Array) -> None:
        row = self.ops.xp.astype(row, self.array.dtype, copy=False)
        self.array, self.row = self.ops.assign(self.array, (self.row, ...), row), self.row + 1

    def begin(self, weights: np.ndarray, is_smooth: bool) -> None:
        """With a row for each time. It forgets a step that was not finished.

        Where the result `is_smooth` in time, a few sums are made, and each time is a mixture.
        """
        if self.summed:
            rows = slice(self.row, self.row + len(self.weights))
            self.array = self.ops.assign(self.array, (rows, ...), 0)
        # Even an empty view would hold on to the weights of a step with one time.
        self.weights = weights if len(weights) else np.zeros((0, 0))
        self.coefficients, self.buffered, self.summed = None, 0, 0
        if is_smooth and 32 < len(weights) < math.prod(self.array.shape[1:]) / 16:
            left, values, right = np.linalg.svd(weights, full_matrices=False)
            significant = values > values[0] * 2.0 ** (2 - self.ops.precision(self.array).bits)
            self.weights, self.coefficients = (
                right[significant],
                left[:, significant] * values[significant],
            )

    def __call__(self, term: Array) -> None:
        self.terms = self.ops.assign(self.terms, (self.buffered, ...), term)
        self.filled(1)

    def free_rows(self) -> Array:
        return self.terms[self.buffered :, ...]

    def filled(self, count: int) -> None:
        self.buffered += count
        if self.buffered == self.terms.shape[0]:
            self._flush()

    def finish(self, scale: Scale, last: Array | None) -> None:
        """`last` is the sum for one more time."""
        ops = self.ops
        self._flush()
        count, self.summed = len(scale.factor), 0
        if self.coefficients is not None:
            sums = self.array[self.row : self.row + len(self.weights), ...]
            self._write_sums(self.coefficients, sums, self.row, False)
        if last is not None:
            self.array = ops.assign(self.array, (self.row + count - 1, ...), last)
        rows = slice(self.row, self.row + count), ...
        sums = self.array[rows]
        for each in _scale_factors(
            ops, sums, scale.exponent[..., None, :], scale.factor[:, None, None]
        ):
            sums *= each
        self.array = ops.assign(self.array, rows, sums)
        self.row += count

    def in_order_of(self, indices: np.ndarray) -> Array:
        """With row k moved to `indices[k]`, in place. The rows left over are zero."""
        ops, array = self.ops, self.array
        is_left = np.ones(array.shape[0], bool)
        is_left[indices] = False
        goals = np.concatenate([indices, is_left.nonzero()[0]])
        for row in map(int, (goals != np.arange(len(goals))).nonzero()[0]):
            while (goal := goals.item(row)) != row:
                moving = ops.xp.asarray(array[row, ...], copy=True)
                array = ops.assign(array, (row, ...), array[goal, ...])
                array = ops.assign(array, (goal, ...), moving)
                goals[row], goals[goal] = goals[goal], goal
        return array

    def _flush(self) -> None:
        if not (count := self.buffered):
            return
        weights, adds = self.weights[:, self.summed : self.summed + count], self.summed > 0
        self.summed, self.buffered = self.summed + count, 0
        if (wanted := np.flatnonzero(weights.any(axis=1))).size:
            first, last = int(wanted[0]), int(wanted[-1]) + 1
            self._write_sums(weights[first:last], self.terms[:count, ...], self.row + first, adds)

    def _write_sums(self, weights: np.ndarray, vectors: Array, first: int, adds: bool) -> None:
        self.array = self.engine.weighted_sums(
            self.ops, WeightedSums(weights, vectors, self.array, first, adds)
        )
