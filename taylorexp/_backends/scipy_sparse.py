"""SciPy's sparse matrices, and CuPy's, which have the same interface."""

from __future__ import annotations

import copy
from typing import Any

from .._engines.linear_maps import SparseMatrix
from .._engines.portable.operations import Operations
from .._engines.request import Array


class CompressedRows(SparseMatrix):
    """`csr` is the library's class. A matrix that is tidy, and of this dtype, is not copied."""

    def __init__(self, ops: Operations, csr: Any, a: Any, dtype: Any) -> None:
        # The libraries tidy a matrix in place at many turns, so none of its methods but `tocsr`
        # is called. Repeated entries are summed in the new dtype, where they cannot overflow.
        a = a.tocsr() if a.format in ("lil", "dok") else copy.copy(a)
        a.data = a.data.astype(dtype, copy=False)
        a = a.tocsr()
        matrix = csr((a.data, a.indices, a.indptr), shape=a.shape)
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        arrays = matrix.indptr, matrix.indices, matrix.data
        super().__init__(ops, *map(ops.xp.ascontiguousarray, arrays))
        self.csr, self.matrix = csr, matrix

    def product(self, x: Array) -> Array:
        if x.shape[1] == 1:
            return (self.matrix @ x[:, 0])[:, None]
        return self.ops.xp.ascontiguousarray(self.matrix @ x)

    def diagonal(self) -> Array:
        return self.matrix.diagonal()

    def block_products(
        self, starts: Array, columns: Array, values: Array, right: Array, left: Array
    ) -> tuple[Array, Array]:
        block = self.csr((values, columns, starts), shape=(left.shape[0], self.n))
        return block @ right, block.T @ left
