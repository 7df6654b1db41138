"""For libraries that write in place: a basis kept in one buffer, to save memory traffic."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

from ..._schemes.table import Row
from ..request import Array
from .operations import Basis, Operations

_SUMS = 3  # of one step: its two factors and its addend


class InPlaceOperations(Operations):
    """Needs views, and `out=` on the namespace's `multiply` and `matmul`."""

    # Up to this size the batch axis goes last in memory, so that loops run along the stack.
    batch_last_up_to = 0

    def batch_last(self, x: Array) -> bool:
        return x.shape[0] >= 64 and self.is_tiny(x)

    def is_tiny(self, x: Array) -> bool:
        return x.shape[-1] <= self.batch_last_up_to

    def as_matrices(self, flat: Array, like: Array) -> Array:
        """Each row of a buffer as a stack that is shaped and laid out as `like` should be."""
        count, n, _ = like.shape
        if self.batch_last(like):
            return self.xp.permute_dims(flat.reshape(-1, n, n, count), (0, 3, 1, 2))
        return flat.reshape(-1, count, n, n)

    def buffer(self, rows: int, like: Array) -> Array:
        shape = (rows, math.prod(like.shape))
        return self.xp.empty(shape, dtype=like.dtype, device=self.device(like))

    def empty(self, like: Array) -> Array:
        return self.as_matrices(self.buffer(1, like), like)[0]

    def arrange(self, a: Array) -> Array:
        if not self.batch_last(a):
            return a
        out = self.empty(a)
        out[...] = a
        return out

    def assemble(self, parts: Iterable[Array], order: Array) -> Array:
        out: Any = None
        start = 0
        for part in parts:
            if out is None:
                shape = order.shape[0], *part.shape[1:]
                out = self.xp.empty(shape, dtype=part.dtype, device=self.device(part))
            out[order[start : start + part.shape[0]]] = part
            start += part.shape[0]
        return out

    def multiply_add(
        self, left: Array, right: Array, plus: Array | None = None, out: Array | None = None
    ) -> Array:
        out = self.empty(left) if out is None else out
        self.multiply_into(out, left, right, plus)
        return out

    def multiply_into(self, out: Array, left: Array, right: Array, plus: Array | None) -> None:
        raise NotImplementedError

    def weigh_into(self, out: Array, rows: Sequence[Row], members: Array) -> None:
        """out = rows @ members, for real weights and flat members."""
        raise NotImplementedError

    def plus_diagonal(self, x: Array, values: Array | float) -> Array:
        return self.add_diagonal(x * 1, values)  # a copy with its axes in the same order

    def basis(self, size: int, like: Array) -> Basis:
        return StackedBasis(self, size, like)


class StackedBasis(Basis):
    """All the linear combinations of a step are one matrix product over the stacked members."""

    ops: InPlaceOperations

    def __init__(self, ops: InPlaceOperations, size: int, like: Array) -> None:
        # The sums share the buffer: the allocator would hand smaller ones back to the system.
        self.ops, self._size, self._stack = ops, size, ops.buffer(size + _SUMS, like)
        self._matrices = ops.as_matrices(self._stack, like)

    def put(self, place: int, x: Array) -> None:
        self._matrices[place] = x

    def product(self, place: int, left: Array, right: Array, plus: Array | None = None) -> Array:
        return self.ops.multiply_add(left, right, plus, self._matrices[place])

    def weighted_sums(self, rows: tuple[Row, ...]) -> Sequence[Array]:
        first, stop = self._size, self._size + len(rows)
        self.ops.weigh_into(self._stack[first:stop], rows, self._stack[: len(rows[0])])
        return [self._matrices[k] for k in range(first, stop)]
