"""The language's operations on a library's stacks, but for its branches and loops.

A number has the shape (count, 1, 1), and a column (count, n, 1).
"""

from __future__ import annotations

import math
from typing import Any

from ..._language.trace import CONSTANTS, folded
from ..._schemes.ladder import Precision
from ..request import Array
from .operations import Operations


class Namespace:
    """An operation that is not defined here is that of `ops`, or else the standard's.

    A program with no branch or loop can take this as its `xp`, and run with no trace.
    """

    def __init__(self, ops: Operations, precision: Precision) -> None:
        self.ops, self.xp, self.precision = ops, ops.xp, precision
        self.real_dtype = ops.xp.float32 if precision.itemsize == 4 else ops.xp.float64

    def __getattr__(self, name: str) -> Any:
        return getattr(self.ops if hasattr(self.ops, name) else self.xp, name)

    def multiply(self, x: Any, y: Any) -> Array:
        return x * y if (known := folded("multiply", (x, y))) is None else known

    def equal(self, x: Any, y: Any) -> Array:
        return x == y

    def where(self, condition: Array, yes: Any, no: Any) -> Array:
        if type(yes) in CONSTANTS and type(no) in CONSTANTS:
            dtype = self.xp.bool if type(yes) is type(no) is bool else self.real_dtype
            if (yes, no) == (1, 0):
                return self.xp.astype(condition, dtype)
            filled = self.xp.full_like(
                condition, yes if type(yes) is bool else yes.real, dtype=dtype
            )
            yes = filled + 1j * yes.imag if complex in (type(yes), type(no)) else filled
        return self.ops.where(condition, yes, no)

    def minimum(self, x: Any, y: Any) -> Array:
        x, y = (y, x) if type(x) is float else (x, y)
        return self.ops.clip(x, -math.inf, y) if type(y) is float else self.xp.minimum(x, y)

    def maximum(self, x: Any, y: Any) -> Array:
        x, y = (y, x) if type(x) is float else (x, y)
        return self.ops.clip(x, y, math.inf) if type(y) is float else self.xp.maximum(x, y)

    def ceil_log2(self, x: Array) -> Array:
        return self.ops.ceil_log2(self.ops.constant(x))

    def as_row(self, column: Array) -> Array:
        return column[..., None, :, 0]

    def corrected(self, x: Array, where: Array, value: Array) -> Array:
        """For a library that differentiates these operations."""
        constant = self.ops.constant
        value = value if type(value) in CONSTANTS else constant(value)
        return self.ops.where(where, value + (x - constant(x)), x)

    def plus_diagonal(self, x: Array, values: Any, overwrite: bool = False) -> Array:
        add = self.ops.add_diagonal if overwrite else self.ops.plus_diagonal
        return add(x, values if type(values) in CONSTANTS else values[..., 0])

    def diagonal(self, x: Array) -> Array:
        return self.ops.diagonal(self.ops.constant(x))[..., None]

    def norm(self, x: Array) -> Array:
        return self.ops.norm(self.ops.constant(x))[:, None, None]

    def min_off_diagonal(self, x: Array) -> Any:
        if x.shape[-1] == 1:
            return self.xp.full_like(x, math.inf)
        return self.ops.min_off_diagonal(self.ops.constant(x))[:, None, None]

    def sum(self, x: Array) -> Array:
        return self.ops.sum_of_column(
            x if x.shape[-1] == 1 else self.xp.sum(x, axis=-1, keepdims=True)
        )

    def min(self, x: Array) -> Array:
        return self.xp.min(x, axis=-2, keepdims=True)

    def max(self, x: Array) -> Array:
        return self.ops.largest_entry(self.ops.constant(x))

    def sum_of_rows(self, x: Array) -> Array:
        return self.xp.sum(self.ops.constant(x), axis=-1, keepdims=True)

    def below_diagonal(self, x: Array) -> Array:
        return self.xp.tril(x, k=-1)

    def max_of_rows(self, x: Array) -> Array:
        return self.xp.max(self.ops.constant(x), axis=-1, keepdims=True)
