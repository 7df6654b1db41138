"""Linear maps that are not dense arrays: a sparse matrix, or a user's operator."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from .._engines.portable.operations import Operations
from .._engines.request import Array

# The fewest entries in a block of rows, since each block has a fixed cost. Heuristic.
_LEAST_BLOCK = 2**17


class FalseBoundError(ArithmeticError):
    """A product has shown that an operator's 1-norm is over its bound, and at least `norm`.

    `norm` is NaN if the product held a NaN.
    """

    def __init__(self, norm: float) -> None:
        super().__init__(norm)
        self.norm = norm


class ComplexProductError(TypeError):
    """An operator that was taken for real has given a complex product."""


class LinearMap:
    """A square matrix A that is known through its products with the columns of an array (n, m).

    Each product is a new array, which the caller may overwrite.
    """

    ops: Operations
    is_complex: bool
    # The exponential that is wanted is of the map plus this multiple of I.
    offset: complex = 0.0
    # Whether a false bound is raised to the caller, who has only estimated it and can try again.
    is_estimated = False
    # The arrays that its products depend on, for a library that differentiates.
    parameters: Sequence[Array] = ()

    def __matmul__(self, x: Array) -> Array:
        raise NotImplementedError

    def unchecked_product(self, x: Array) -> Array:
        """Return A x without checking it against a bound on the norm."""
        return self @ x

    def adjoint(self) -> LinearMap:
        raise NotImplementedError

    def gradients(self, left: Array, right: Array) -> Sequence[Array]:
        """Return the gradient of Re Σₖ left[k]ᴴ A right[k] for each of the `parameters`.

        `left` and `right` are stacks of shape (any, n, m).
        """
        raise NotImplementedError


class SparseMatrix(LinearMap):
    """A matrix in compressed sparse rows (CSR), with sorted columns and no duplicates.

    Its arrays are contiguous, and may be the caller's own.
    """

    # The kernels' `SparsityCache`, once a kernel has computed the Gershgorin bounds.
    sparsity_cache: Any = None

    def __init__(self, ops: Operations, starts: Array, columns: Array, values: Array) -> None:
        self.ops, self.starts, self.columns, self.values = ops, starts, columns, values
        self.n, self.is_complex = starts.shape[0] - 1, ops.is_complex(values)

    def __matmul__(self, x: Array) -> Array:
        if self.is_complex or not self.ops.is_complex(x):
            return self.product(x)
        # The libraries would make a complex copy of the matrix for every product, or refuse.
        parts = x.reshape(-1).view(self.values.dtype).reshape(self.n, -1)
        return self.product(parts).view(x.dtype)

    def product(self, x: Array) -> Array:
        """Return A x as a contiguous array, for `x` of the matrix's dtype."""
        raise NotImplementedError

    def diagonal(self) -> Array:
        raise NotImplementedError

    def block_products(
        self, starts: Array, columns: Array, values: Array, right: Array, left: Array
    ) -> tuple[Array, Array]:
        """Return B right and Bᵀ left, for 1-D vectors and the block of rows B given in CSR."""
        raise NotImplementedError

    def blocks(self) -> list[tuple[slice, slice]]:
        """Split the rows into blocks, and return the slices of each one's rows and entries.

        A block holds about 5n entries, which keeps temporaries within a few vectors.
        """
        xp, count = self.ops.xp, self.values.shape[0]
        if count <= (length := max(5 * self.n, _LEAST_BLOCK)):
            return [(slice(0, self.n), slice(0, count))]
        place = {"dtype": self.starts.dtype, "device": self.ops.device(self.starts)}
        cuts = xp.searchsorted(self.starts, xp.arange(length, count, length, **place))
        rows = [0, *self.ops.read_all(cuts).tolist(), self.n]
        entries = [0, *self.ops.read_all(self.starts[cuts]).tolist(), count]
        pairs = zip(pairwise(rows), pairwise(entries), strict=True)
        return [(slice(*some), slice(*own)) for some, own in pairs if some[0] < some[1]]

    def value_blocks(self) -> list[Array]:
        """Return the stored values as one view for each block of rows."""
        return [self.values[entries] for _, entries in self.blocks()]

    def longest_column(self) -> int:
        """Return the largest number of entries stored in a column."""
        ones_like = self.ops.xp.ones_like
        return int(self.both_products(ones_like, ones_like(self.diagonal()))[1].real.max())

    def both_products(self, change: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
        """Return B x and Bᵀ x, where B has A's pattern and the values `change(values)`.

        B is built a block at a time, and never held whole.
        """
        parts, total = [], 0.0
        for rows, entries in self.blocks():
            starts = self.starts[rows.start : rows.stop + 1] - entries.start
            block = starts, self.columns[entries], change(self.values[entries])
            part, share = self.block_products(*block, x, x[rows])
            parts.append(part)
            total += share
        return self.ops.xp.concat(parts), total


class Operator(LinearMap):
    """A user's operator: `multiply` returns its product with an array of this `shape`.

    If it `is_declared_real`, it is given only real arrays. `bound` is the caller's promise for the
    1-norm. If it `checks_bound`, a product that exceeds that raises `FalseBoundError`.
    """

    checks_bound = True

    def __init__(
        self,
        ops: Operations,
        multiply: Callable[[Array], Any],
        shape: tuple[int, ...],
        bound: float,
        is_declared_real: bool,
        is_complex: bool,
    ) -> None:
        self.ops, self.multiply, self.shape, self.bound = ops, multiply, shape, bound
        self.is_declared_real, self.is_complex = is_declared_real, is_complex

    def __matmul__(self, x: Array) -> Array:
        y = self.unchecked_product(x)
        if self.checks_bound:
            ops, precision = self.ops, self.ops.precision(x)
            # A sum of n terms, added one at a time, may be off by n rounding errors. There are two:
            # in the product, and in its norm.
            slack = max(2.0 ** (-precision.bits / 2), 2 * x.shape[0] * 2.0**-precision.bits)
            sizes, images = ops.column_sizes(x), ops.column_sizes(y)
            limits = sizes * (self.bound * (1 + slack)) + x.shape[0] * precision.least_normal
            if np.count_nonzero(is_over := (sizes < math.inf) & ~(images <= limits)):
                raise FalseBoundError(float((images[is_over] / sizes[is_over]).max()))
        return y

    def unchecked_product(self, x: Array) -> Array:
        if not (self.is_declared_real and self.ops.is_complex(x)):
            # The operator may change its argument, which a step that is done again still needs.
            return self._product(self.ops.xp.astype(x, x.dtype, copy=True), x.dtype)
        xp = self.ops.xp
        parts = (xp.asarray(part, copy=True) for part in (xp.real(x), xp.imag(x)))
        real, imag = (self._product(part, x.dtype) for part in parts)
        return real + 1j * imag

    def _product(self, x: Array, dtype: Any) -> Array:
        xp = self.ops.xp
        y = self.multiply(from_columns(xp, x, self.shape))
        if (shape := getattr(y, "shape", None)) is None or tuple(shape) != self.shape:
            got = type(y).__name__ if shape is None else f"shape {tuple(shape)}"
            raise ValueError(f"the operator was given shape {self.shape}, and returned {got}")
        y = np.asarray(y) if isinstance(y, np.ndarray) else y
        if self.ops.is_complex(y) and not self.is_complex:
            raise ComplexProductError
        # The copy is ours. What came back may be the argument, or a buffer that is used again.
        return xp.astype(to_columns(xp, y), dtype, copy=True)


def to_columns(xp: Any, b: Array) -> Array:
    """Reshape a vector (n,), or a stack (..., n, m), into one 2-D array of columns."""
    if b.ndim > 2:
        return xp.reshape(xp.moveaxis(b, -2, 0), (b.shape[-2], -1))
    return b[:, None] if b.ndim == 1 else b


def from_columns(xp: Any, x: Array, shape: tuple[int, ...]) -> Array:
    """Undo `to_columns` for an array that had this `shape`, keeping any new leading axes."""
    if len(shape) <= 2:
        return x[..., 0] if len(shape) == 1 else x
    spread = xp.reshape(x, (*x.shape[:-1], *shape[:-2], shape[-1]))
    return xp.moveaxis(spread, x.ndim - 2, -2)
