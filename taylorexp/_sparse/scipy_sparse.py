"""SciPy's sparse matrices, and CuPy's, which have the same interface."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from .._engines.portable.operations import Operations
from .._engines.request import Array
from .linear_maps import SparseMatrix


class CompressedRows(SparseMatrix):
    """A sparse matrix of SciPy or CuPy, where `csr` is that library's CSR class.

    A canonical CSR matrix (sorted, with no duplicates) of this dtype is not copied.
    """

    def __init__(self, ops: Operations, csr: Any, a: Any, dtype: Any) -> None:
        # Many of the libraries' methods sort a matrix in place, so none of them but `tocsr`
        # is called. Repeated entries are summed in the new dtype, where they cannot overflow.
        a = a.tocsr() if a.format in ("lil", "dok") else copy.copy(a)
        a.data = a.data.astype(dtype, copy=False)
        for flag in "_has_canonical_format", "_has_sorted_indices":  # they may be out of date
            vars(a).pop(flag, None)
        matrix = a = a.tocsr()
        # The constructor takes as long as ten small products, but a kernel reads what it checks.
        is_native = a.indices.dtype == a.indptr.dtype in (np.int32, np.int64)
        fits = a.indptr.size == a.shape[0] + 1 and a.data.size == a.indices.size == a.nnz
        if not (is_native and fits):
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
        if left.shape[0] < self.n:
            block = self.csr((values, columns, starts), shape=(left.shape[0], self.n))
            return block @ right, block.T @ left
        # A square matrix's rows, read as columns, are its transpose.
        block, transposed = map(object.__new__, (self.csr, _csc_class(self.csr)))
        for matrix in block, transposed:
            vars(matrix).update(vars(self.matrix), data=values)
        return block @ right, transposed @ left


@cache
def _csc_class(csr: Any) -> type:
    """Return the CSC class of the library that has this CSR class."""
    return type(csr((1, 1)).T)


def block_by_block(function: Callable[[Array], Array], a: Any) -> Any:
    """Apply a matrix function of stacks to a SciPy matrix, one connected component at a time."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    entries, n = a.tocoo(), a.shape[0]
    dtype = function(np.zeros((0, 1, 1), a.dtype)).dtype
    stored = entries.data != 0
    rows, columns, values = (x[stored] for x in (entries.row, entries.col, entries.data))
    graph = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=a.shape)
    _, labels = connected_components(graph, directed=False)
    sizes = np.bincount(labels)[labels]
    order = np.lexsort((labels, sizes))
    found, place = [(np.zeros(0, dtype), rows[:0], rows[:0])], np.empty(n, int)
    for size in np.unique(sizes):
        members = order[sizes[order] == size].reshape(-1, size)
        place[members.ravel()] = np.arange(members.size)
        own, stack = sizes[rows] == size, np.zeros((len(members), size, size), dtype)
        np.add.at(stack, (*divmod(place[rows[own]], size), place[columns[own]] % size), values[own])
        block, row, column = np.nonzero(stack := function(stack))
        found.append((stack[block, row, column], members[block, row], members[block, column]))
    values, rows, columns = map(np.concatenate, zip(*found, strict=True))
    kind = type(a if a.format in ("csr", "csc") else a.tocsr())
    return kind(sparse.coo_array((values, (rows, columns)), shape=a.shape))


def less_identity(a: Any, multiple: complex, dtype: Any) -> tuple[Any, float]:
    """Return a − multiple · I as a SciPy operator, and a lower estimate of its 1-norm."""
    from scipy.sparse.linalg import LinearOperator, onenormest

    def forward(x: Array) -> Array:
        return np.asarray(a @ x - multiple * x if multiple else a @ x, np.result_type(x, dtype))

    def back(x: Array) -> Array:
        try:
            return a.H @ x - np.conj(multiple) * x
        except (NotImplementedError, TypeError) as error:  # SciPy calls the None that it was given
            raise TypeError(
                "estimating the norm of a LinearOperator needs its rmatvec, which is missing or "
                "has failed; define it, or give taylorexp.expm_multiply a max_norm"
            ) from error

    shifted = LinearOperator(a.shape, forward, back, forward, dtype, back)
    # With one column it draws no random numbers.
    return shifted, float(onenormest(shifted, t=1)) if a.shape[0] else 0.0
