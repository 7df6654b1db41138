"""For libraries that write in place: a basis kept in one buffer, to save memory traffic."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from ..._schemes.table import Row
from ..request import Array
from .operations import Basis, Operations


class InPlaceOperations(Operations):
    """Needs views, and `out=` on the namespace's `multiply` and `matmul`."""

    # Up to this size the batch axis goes last in memory, so that loops run along the stack.
    batch_last_up_to = 0

    def batch_last(self, x: Array) -> bool:
        return x.shape[0] >= 64 and self.is_tiny(x)

    def is_tiny(self, x: Array) -> bool:
        return x.shape[-1] <= self.batch_last_up_to

    def as_matrices(self, flat: Array, like: Array) -> Array:
        """A view of flat memory as a stack shaped and laid out as `like` should be."""
        count, n, _ = like.shape
        if self.batch_last(like):
            return self.xp.permute_dims(flat.reshape(n, n, count), (2, 0, 1))
        return flat.reshape(count, n, n)

    def buffer(self, rows: int, like: Array) -> Array:
        shape = (rows, math.prod(like.shape))
        return self.xp.empty(shape, dtype=like.dtype, device=self.device(like))

    def empty(self, like: Array) -> Array:
        return self.as_matrices(self.buffer(1, like), like)

    def copy(self, x: Array) -> Array:
        out = self.empty(x)
        out[...] = x
        return out

    def arrange(self, a: Array) -> Array:
        return self.copy(a) if self.batch_last(a) else a

    def unsort(self, parts: Sequence[Array], order: Array) -> Array:
        first = parts[0]
        shape = order.shape[0], *first.shape[1:]
        out = self.xp.empty(shape, dtype=first.dtype, device=self.device(first))
        start = 0
        for part in parts:
            out[order[start : start + part.shape[0]]] = part
            start += part.shape[0]
        return out

    def multiply(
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

    def basis(self, like: Array, size: int) -> Basis:
        return StackedBasis(self, like, size)


class StackedBasis(Basis):
    """All the linear combinations of a step are one matrix product over the stacked members."""

    ops: InPlaceOperations

    def __init__(self, ops: InPlaceOperations, like: Array, size: int) -> None:
        super().__init__(ops)
        self._like = like
        storage = ops.buffer(size + 3, like)
        self._stack, self._sums = storage[:size], storage[size:]

    def _next_member(self) -> Any:
        self.members.append(self.ops.as_matrices(self._stack[len(self.members)], self._like))
        return self.members[-1]

    def append(self, x: Array, factor: Array | None = None) -> None:
        if factor is None:
            self._next_member()[...] = x
        else:
            self.ops.xp.multiply(x, factor[:, None, None], out=self._next_member())

    def append_product(self, left: Array, right: Array, plus: Array | None) -> None:
        self.ops.multiply(left, right, plus, self._next_member())

    def weighted_sums(self, rows: Sequence[Row]) -> Sequence[Array]:
        self.ops.weigh_into(self._sums[: len(rows)], rows, self._stack[: len(rows[0])])
        return [self.ops.as_matrices(self._sums[k], self._like) for k in range(len(rows))]
