"""The result array, into which a step's terms are summed for all of its times."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import reduce
from operator import mul
from typing import Any, NamedTuple

import numpy as np

from .._engines.portable.operations import Operations
from .._engines.request import Array
from .weighted_sums import WeightedSums, write_weighted_sums

# Terms of long vectors to buffer for one pass over the result. Heuristic, within the documented
# memory of 40 vectors.
_TERMS_AT_ONCE = 16
# A factor beyond e^±4 is moved into the exponent. Heuristic; e⁵ must be under the 2¹² that
# `_scale_factors` leaves spare.
_ORDINARY_LOG = 4.0


class Scale(NamedTuple):
    """The number 2^exponent · factor, which may lie outside the floating-point range.

    The factor is of moderate size. The exponent's last axis has an entry for each column.
    """

    exponent: np.ndarray
    factor: Any

    def times_exp(self, logs: Any) -> Scale:
        """Return this scale times exp(logs)."""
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
        """Return `v` rescaled by powers of two, and the scale that keeps scale · v the same.

        The columns, now of these `sizes`, can then be multiplied by a matrix of this `norm` without
        leaving the floating-point range.
        """
        lowest = -(math.frexp(norm)[1] // 2)
        highest, given = lowest + ops.precision(v).max_exponent // 4, np.frexp(sizes)[1]
        change = np.minimum(np.maximum(given, lowest), highest) - given
        v = reduce(mul, _scale_factors(ops, v, change, 1.0), v)
        return v, Scale(self.exponent - change, self.factor)


def _scale_factors(
    ops: Operations, like: Array, exponent: np.ndarray, factor: Any
) -> Iterator[Array]:
    """Yield up to three representable arrays whose product is 2^exponent · factor.

    That number may be out of range even though its product with `like` is not.
    """
    limit, device = ops.precision(like).max_exponent - 12, ops.device(like)
    for _ in range(3):
        fits = not np.count_nonzero(np.abs(exponent) > limit)
        part = exponent if fits else exponent.clip(-limit, limit)
        yield ops.xp.asarray(factor * np.exp2(part), dtype=like.dtype, device=device)
        if fits:
            return
        exponent, factor = exponent - part, 1.0


class Results:
    """The result `array`, whose rows are filled in order, one time step after another.

    It is also the step's `TermBuffer`: a full buffer is added, with weights, to each time's row.
    """

    def __init__(self, ops: Operations, shape: tuple[int, ...], **place: Any) -> None:
        self.ops, self.array = ops, ops.xp.zeros(shape, **place)
        # Each weighted sum has a fixed cost, which short vectors share among more terms.
        capacity = min(max(_TERMS_AT_ONCE, 2**12 // math.prod(shape[1:])), 128, 2 * (shape[0] - 1))
        self.terms: Array = ops.xp.empty((capacity, *shape[1:]), **place) if capacity else None
        self.row = self.buffered = self.summed = 0
        self.weights = np.zeros((0, 0))

    def add(self, row: Array) -> None:
        row = self.ops.xp.astype(row, self.array.dtype, copy=False)
        self.array, self.row = self.ops.assign(self.array, (self.row, ...), row), self.row + 1

    def begin(self, weights: np.ndarray) -> None:
        """Start a step with a row of `weights` for each time, discarding any unfinished step."""
        if self.summed:
            rows = slice(self.row, self.row + len(self.weights))
            self.array = self.ops.assign(self.array, (rows, ...), 0)
        # Even an empty view would hold on to the weights of a step with one time.
        self.weights = weights if len(weights) else np.zeros((0, 0))
        self.buffered = self.summed = 0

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
        """Complete the step's rows and multiply them by `scale`.

        `last`, if given, is the finished sum for one more time, at the end of the step.
        """
        ops = self.ops
        self._flush()
        count, self.summed = len(scale.factor), 0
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
        """Return the array with row k moved to `indices[k]`, in place. Other rows are zero."""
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
        """Add the buffered terms, with their weights, to the step's rows, and empty the buffer."""
        if not (count := self.buffered):
            return
        weights, adds = self.weights[:, self.summed : self.summed + count], self.summed > 0
        self.summed, self.buffered = self.summed + count, 0
        if (wanted := np.flatnonzero(weights.any(axis=1))).size:
            first, last = int(wanted[0]), int(wanted[-1]) + 1
            terms = self.terms[:count, ...]
            sums = WeightedSums(weights[first:last], terms, self.array, self.row + first, adds)
            self.array = write_weighted_sums(self.ops, sums)
