"""Summations whose terms are computed by a kernel."""

from __future__ import annotations

import math
from array import array
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ..._engines.kernels.cpu.layout import CACHE_LINE
from ..._engines.kernels.cpu.loader import kernel_for
from ..._engines.memory import HostMemory, address_of
from ..._engines.request import Array
from ..._engines.threads import share
from ..linear_maps import SparseMatrix
from ..summation import FirstTerm, Summation, TermBuffer
from .designs import SparseDesign
from .layout import BLOCK, ROWS, SUMMATION_CALL, SUMMATION_FIELDS, SUMMATION_MEASURES
from .sparsity_cache import CHUNK, SparsityCache

# The most terms in one call of the kernel, or between two checks of convergence. Heuristic.
_MOST_AT_ONCE = 64
# The pairs of fields that change places after an odd number of terms.
_SWAPPED_WORDS = [
    [SUMMATION_FIELDS.index(x + end) for x in ("term", "following")] for end in ("", "_flags")
]


def fused_summation(memory: HostMemory, a: SparseMatrix, first_term: FirstTerm) -> Summation | None:
    """Return a summation by the kernel, or None if the columns should share their products.

    The kernel takes one column at a time. Each has a fixed cost, and reads the whole matrix again
    unless its terms are pruned. The limits that weigh those costs are heuristic.
    """
    if (columns := first_term.v.shape[1]) == 1:
        return FusedSummation(memory, a, first_term)
    is_thin = a.values.shape[0] <= 16 * a.n and (columns <= 4 or a.n >= 2048)
    return (
        _ColumnwiseSummation(memory, a, first_term)
        if is_thin or (first_term.prunes and a.n >= 256)
        else None
    )


def _batches(
    weights: np.ndarray, buffer: TermBuffer | None
) -> Iterator[tuple[np.ndarray, Array | None]]:
    """Yield the weights in batches that fit the buffer, each with the rows for its terms."""
    while len(weights):
        rows = buffer.free_rows()[: len(weights)] if buffer else None
        count = len(weights if rows is None else rows)
        yield weights[:count], rows
        if buffer:
            buffer.filled(count)
        weights = weights[count:]


class FusedSummation(Summation):
    """A summation by the kernel, for one vector and a matrix that has a `sparsity_cache`."""

    a: SparseMatrix

    def __init__(self, memory: HostMemory, a: SparseMatrix, first_term: FirstTerm) -> None:
        ops, v, precision = a.ops, first_term.v, a.ops.precision(first_term.v)
        self.a, self.first_term, self.count, self._memory = a, first_term, 1, memory
        self._first_norm_sum, self._least = first_term.norm_sum().item(), precision.least_normal
        self._weight = first_term.weight
        cache: SparsityCache = a.sparsity_cache
        cost = cache.entries // 32 if first_term.prunes else cache.entries
        self.check_interval = min(max(self.check_interval, CHUNK // (1 + cost)), _MOST_AT_ONCE)

        dtype = ops.xp.result_type(v, 1j) if isinstance(first_term.weight, complex) else v.dtype
        (first, term), (second, following) = self._zeros(v.dtype), self._zeros(v.dtype)
        self._terms, (self.total, total) = (first, second), self._zeros(dtype)
        first[...] = v
        ops.xp.multiply(v, first_term.weight, out=self.total)
        parts = (1 + a.is_complex, 1 + ops.is_complex(v), 1 + ops.is_complex(self.total))
        self._run = kernel_for(SparseDesign(precision, parts, a.starts.itemsize)).run

        self._arrays: dict[str, array[Any]] = {
            "term_flags": array("i", [2**BLOCK - 1]) * cache.blocks,  # any row may be live
            "following_flags": array("i", [0]) * cache.blocks,
            "measures": array("d", [0, 0, 0, 0, cache.blocks]) * cache.chunks,
        }
        fields = {"term": term, "following": following, "total": total, **cache.fields}
        fields |= {name: x.buffer_info()[0] for name, x in self._arrays.items()}
        self._args = array("q", [fields.get(name, 0) for name in SUMMATION_FIELDS])

    def advance(
        self, scale: float, sign: float, weights: np.ndarray, buffer: TermBuffer | None
    ) -> None:
        for batch, rows in _batches(weights, buffer):
            if rows is None or rows.dtype == self.total.dtype:
                self._run_kernel(scale, sign, batch, rows)
            else:
                rows[...] = self.next_terms(scale, sign, batch)

    def next_terms(self, scale: float, sign: float, weights: np.ndarray) -> Array:
        """Add a term for each weight, as `advance` does, and return those terms as a stack."""
        ops, shape = self.a.ops, (len(weights), self.a.n, 1)
        terms = ops.xp.empty(shape, dtype=self.total.dtype, device=ops.device(self.total))
        self._run_kernel(scale, sign, weights, terms)
        return terms

    def _run_kernel(
        self, scale: float, sign: float, weights: np.ndarray, term_copies: Array | None
    ) -> None:
        args, centre, pruned = self._args, self.first_term.centre, self._pruned_below(weights)
        numbers = array("d", [centre.real, centre.imag, scale, 0, sign, 0, pruned, 0])
        run = partial(self._run, args.buffer_info()[0], numbers.buffer_info()[0])
        cache = self.a.sparsity_cache
        at_once = _MOST_AT_ONCE if cache.chunks == 1 else 1
        for done in range(0, len(weights), at_once):
            count = min(at_once, len(weights) - done)
            low, high = int(min(self._of_chunks("low"))), int(max(self._of_chunks("high")))
            place = 0 if term_copies is None else self._memory.address(term_copies[done:])
            wide = np.ascontiguousarray(weights[done : done + count], complex)
            fields = 0, count, address_of(wide), low, high, place
            args[: len(SUMMATION_CALL)] = array("q", fields)
            if cache.threads > 1 and (place or high - low > 2 * cache.chunk):
                share(run, cache.threads)
            else:
                while run():
                    pass
            for i, j in _SWAPPED_WORDS * (count % 2):
                args[i], args[j] = args[j], args[i]
        self.count += len(weights)

    def measure(self) -> tuple[Array, Array]:
        return sum(self._of_chunks("size")), sum(self._of_chunks("norm_sum"), self._first_norm_sum)

    def has_converged(self) -> bool:
        # It is a sum over lanes, in each of which the least normal number is held back.
        return not max(self._of_chunks("excess")) > 2 * ROWS * self._least

    def _pruned_below(self, weights: np.ndarray) -> float:
        """Return the excess at or below which the kernel sets a component of a term to zero.

        The excess is how far |wₖ vₖ| is over its negligible share of the sum. Once the weights fall
        fast, a contribution that has underflowed leads only to others as small, and is pruned too.
        """
        if not self.first_term.prunes:
            return -math.inf
        is_falling, self._weight = 4 * abs(weights[0]) < abs(self._weight), weights[-1]
        return 2 * self._least if is_falling else 0.0

    def _zeros(self, dtype: Any) -> tuple[Array, int]:
        """Return a column of zeros, aligned to a cache line and padded, and its address."""
        length, ops = (self.a.sparsity_cache.blocks + 3) * BLOCK, self.a.ops
        x = ops.xp.zeros((length, 1), dtype=dtype, device=ops.device(self.first_term.v))
        address = self._memory.address(x)
        skip = BLOCK + -address % CACHE_LINE // x.itemsize
        return x[skip : skip + self.a.n], address + skip * x.itemsize

    def _of_chunks(self, name: str) -> array[float]:
        """Return one of the `SUMMATION_MEASURES`, for every chunk of blocks."""
        return self._arrays["measures"][SUMMATION_MEASURES.index(name) :: len(SUMMATION_MEASURES)]


class _ColumnwiseSummation(Summation):
    """A summation of several columns, with a `FusedSummation` for each."""

    def __init__(self, memory: HostMemory, a: SparseMatrix, first_term: FirstTerm) -> None:
        first_terms = (
            first_term._replace(v=first_term.v[:, k : k + 1], size=first_term.size[k : k + 1])
            for k in range(first_term.v.shape[1])
        )
        self._each = [FusedSummation(memory, a, x) for x in first_terms]
        self.a, self.first_term, self.count, self.check_interval = (
            a,
            first_term,
            1,
            self._each[0].check_interval,
        )

    def advance(
        self, scale: float, sign: float, weights: np.ndarray, buffer: TermBuffer | None
    ) -> None:
        for batch, rows in _batches(weights, buffer):
            for k, sums in enumerate(self._each):
                if rows is None:
                    sums.advance(scale, sign, batch, None)
                else:
                    rows[..., k : k + 1] = sums.next_terms(scale, sign, batch)
        self.count += len(weights)

    def measure(self) -> tuple[Array, Array]:
        size, norm_sum = np.array([sums.measure() for sums in self._each]).T
        return size, norm_sum

    def has_converged(self) -> bool:
        return all(sums.has_converged() for sums in self._each)

    def result(self) -> Array:
        return self.a.ops.xp.concat([sums.total for sums in self._each], axis=1)
