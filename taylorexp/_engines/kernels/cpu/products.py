"""The loop where the time goes: the matrix product."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ..symbols import Symbol
from .layout import LAYOUT, TILES, Product
from .llvm import Writer
from .text import ADDRESS, INT64, VOID, Function


def read_layout(w: Writer, layout: Symbol, name: str) -> Any:
    return w.load(
        layout + 8 * LAYOUT.index(name), ADDRESS if name in ("settings", "indices") else INT64
    )


def define_product(outer: Writer, lanes: bool, signed: bool) -> Function:
    """product(loops, out, left, right, plus, scale, sign): out = scale left right + sign plus.

    `loops` is a `Product`, and the matrices are planes. Tiles at the edge overlap, so `out` must be
    none of the others. For one matrix at a time, terms outside the factors' bands are left out.
    """
    signature = [ADDRESS] * 5 + [outer.real_type] * 2
    w, (loops, out, left, right, plus, scale, sign) = outer.define("product", VOID, signature)
    height, n, cells, row, tile, band = (
        w.load(loops + 8 * k, INT64) for k in range(len(Product._fields))
    )
    cell = w.vector_bytes
    load_left, left_step = (w.load, cell) if lanes else (w.load_splat, w.itemsize)

    if not lanes:
        (left_below, left_above), (right_below, right_above) = (
            _band(w, x, n, cells, row, band) for x in (left, right)
        )

    def terms(i: Symbol, rows: int, j: Symbol, columns: int) -> Iterator[Symbol]:
        if lanes:
            return w.count(0, n)
        first = w.greatest(i - left_below, w.greatest(j - right_above, 0))
        stop = w.least(i + (rows + left_above), w.least(j + columns + right_below, n))
        return w.count(first, stop)  # which takes one term even if the bands do not meet

    for index, (rows, across) in enumerate(TILES):
        places = [(r, c) for r in range(rows) for c in range(across)]
        with w.when(tile.equals(index)):
            for j in w.count(0, cells, across):
                column = (j := w.least(j, cells - across)) * cell
                for i in w.count(0, height, rows):
                    top = (i := w.least(i, height - rows)) * row
                    sums = {place: w.variable(0.0) for place in places}
                    for k in terms(i, rows, j * w.width, across * w.width):
                        source = right + column + k * row
                        factors = [w.load(source + c * cell) for c in range(across)]
                        for r in range(rows):
                            entry = load_left(left + top + r * row + k * left_step)
                            for c, factor in enumerate(factors):
                                sums[r, c].value = entry * factor + sums[r, c].value
                    for r, c in places:
                        here, there = (x + column + top + r * row + c * cell for x in (plus, out))
                        addend = w.splat(sign) * w.load(here) if signed else w.load(here)
                        w.store(there, w.splat(scale) * sums[r, c].value + addend)
    w.give()
    return w.function


def _band(
    w: Writer, plane: Symbol, n: Symbol, cells: Symbol, row: Symbol, least: Symbol
) -> tuple[Symbol, Symbol]:
    """Bounds on how far below and above the diagonal an entry is not zero.

    Each row is searched inwards, up to the band so far, so a dense matrix takes two looks.
    """

    def bandwidth(side: int) -> Symbol:
        found, done = w.variable(least), w.variable(0)
        with w.repeat_while(lambda: done.value + found.value < n):
            i = done.value if side > 0 else n - 1 - done.value
            j = w.variable(cells - 1 if side > 0 else 0)

            def distance() -> Symbol:
                return (j.value + 1) * w.width - 1 - i if side > 0 else i - j.value * w.width

            with w.repeat_while(lambda: distance() > found.value):
                with w.when(~w.load(plane + (i * row + j.value * w.vector_bytes)).equals(0.0)):
                    found.value = distance()
                j.value = j.value - side
            done.value = done.value + 1
        return found.value

    return bandwidth(-1), bandwidth(1)
