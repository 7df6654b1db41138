"""Gaussian elimination on the workspace's matrices, for either layout."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ..symbols import Complex, Symbol, from_parts, parts_of

# A pivot is kept unless it is under this share of its column's largest entry. Lanes then seldom
# swap, and the growth is in practice that of partial pivoting.
PIVOT_SHARE = 0.25


def write_solver(target: Any, a: Any, b: Any) -> None:
    """B ← A⁻¹ B, which destroys A. Both are given as the addresses of their planes."""
    w, n, row = target.w, target.geometry.n, target.geometry.row

    def entry(i: Any, j: Any) -> Any:
        return from_parts([target.load_entry(x + (i * row + j * target.entry_bytes)) for x in a])

    def size(i: Any, j: Any) -> Any:
        first, *other = (w.call("fabs", x) for x in parts_of(entry(i, j), target.parts))
        return first + other[0] if other else first

    def load(planes: Any, i: Any, at: Any) -> Any:
        return from_parts([w.load(x + (i * row + at)) for x in planes])

    def store(planes: Any, i: Any, at: Any, value: Any) -> None:
        for x, part in zip(planes, parts_of(value, target.parts), strict=True):
            w.store(x + (i * row + at), part)

    def cells(k: Any = None) -> Iterator[tuple[Any, Symbol]]:
        """Those of a row of B, and of A from column k on."""
        first = None if k is None else k if target.lanes else w.quotient(k, w.width)
        for planes, start in [(b, 0)] if first is None else [(a, first), (b, 0)]:
            end = target.geometry.cells * w.vector_bytes
            for at in w.count(start * w.vector_bytes, end, w.vector_bytes):
                yield planes, at

    def rows(start: Any, stop: Any) -> Iterator[Symbol]:
        with w.when(start < stop):
            yield from w.count(start, stop)

    def subtract(i: Any, k: Any, *first: Any) -> None:
        factor = -entry(i, k)
        for planes, at in cells(*first):
            store(planes, i, at, factor * load(planes, k, at) + load(planes, i, at))

    for k in w.count(0, n):
        largest = w.variable(0.0)
        for i in rows(k + 1, n):
            largest.value = w.larger(largest.value, size(i, k))
        with w.when(size(k, k) < PIVOT_SHARE * largest.value):
            for i in rows(k + 1, n):
                is_largest = size(i, k) >= largest.value
                with w.when(swaps := is_largest & (size(k, k) < PIVOT_SHARE * largest.value)):
                    for planes, at in cells(k):
                        upper, lower = load(planes, k, at), load(planes, i, at)
                        store(planes, k, at, target.where(swaps, lower, upper))
                        store(planes, i, at, target.where(swaps, upper, lower))
        inverse = _reciprocal(entry(k, k), size(k, k))
        for planes, at in cells(k):
            store(planes, k, at, inverse * load(planes, k, at))
        for i in rows(k + 1, n):
            subtract(i, k, k)
    for done in rows(w.least(n, 0), n - 1):
        for i in w.count(0, n - 1 - done):
            subtract(i, n - 1 - done)


def _reciprocal(z: Any, size: Any) -> Any:
    if not isinstance(z, Complex):
        return 1.0 / z
    x, y = z.real / size, z.imag / size
    return Complex(x, -y) * (1.0 / ((x * x + y * y) * size))
