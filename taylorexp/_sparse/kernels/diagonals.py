"""Kernel code that copies a block of rows into diagonal (DIA) storage, as grids and bands allow.

Its product then takes whole SIMD vectors, and the edges of a grid are only zeros in them.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from llvmlite import ir

from ..._machine.cpu.llvm import INT32, WORD
from ..._machine.symbols import Symbol, from_parts, parts_of
from .compressed_rows import CompressedRows
from .layout import BLOCK, DIAGONALS

_NO_OFFSET = -(2**31)


class Diagonals(CompressedRows):
    """Writes the code that multiplies a block by its diagonals, or in CSR if they do not fit.

    `copies` starts as zeros, with space for `max_diagonals`, possibly 0, in each block. A diagonal
    can run off the ends of a vector, which must have a block of zeros on either side.
    """

    def products(self, block: Symbol, vector: Symbol, out: Symbol) -> None:
        """Write the product of the block's rows with `vector` to `out`."""
        w, parts, groups = self.w, self._of_vector, range(0, BLOCK, self.w.width)
        count = self._cached(self.job["diagonals"] + block, self._copy, block)
        for is_copied in w.either(count > 0):
            if not is_copied:
                for at in w.count(0, BLOCK, w.width):
                    w.store_numbers(out, at, parts, self.product(block * BLOCK + at, vector))
                continue
            sums = {row: [w.variable(0.0) for _ in range(parts)] for row in groups}
            for k in w.count(0, count):
                offset = w.convert("sext", w.load(self._offsets(block) + 4 * k, INT32), WORD)
                factors = vector + (block * BLOCK + offset) * (parts * w.itemsize)
                for row, totals in sums.items():
                    values = from_parts([*map(w.load, self._addresses(block, k, row))])
                    share = values * w.load_numbers(factors, row, parts)
                    for total, part in zip(totals, parts_of(share, parts), strict=True):
                        total.value = part + total.value
            for row, totals in sums.items():
                w.store_numbers(out, row, parts, from_parts([x.value for x in totals]))

    def _copy(self, block: Symbol) -> Symbol:
        """Copy the block's diagonals, and return their number, or -1 if they do not fit."""
        w, job = self.w, self.job
        offsets = w.variable(Symbol(w, w.code(_NO_OFFSET, ir.VectorType(INT32, DIAGONALS))))
        count, row = w.variable(0), w.variable(0)
        entry = w.variable(self._start(block * BLOCK))
        with w.repeat_while(lambda: (row.value < BLOCK) & (count.value <= job["max_diagonals"])):
            end = self._start(block * BLOCK + row.value + 1)
            with w.repeat_while(
                lambda: (entry.value < end) & (count.value <= job["max_diagonals"])
            ):
                offset = self._index("columns", entry.value) - (block * BLOCK + row.value)
                offset = w.convert("trunc", offset, INT32)
                k = w.variable(w.first_lane(offsets.value.equals(w.splat(offset, DIAGONALS))))
                with w.when(k.value >= DIAGONALS):
                    lane = count.value & (DIAGONALS - 1)
                    offsets.value = w.with_lane(offsets.value, lane, offset)
                    k.value, count.value = count.value, count.value + 1
                with w.when(k.value < job["max_diagonals"]):
                    value = self._value(entry.value)
                    for part, place in enumerate(self._addresses(block, k.value, row.value)):
                        w.store(place, w.lane(value, part))
                entry.value = entry.value + 1
            row.value = row.value + 1
        fits = (count.value > 0) & (count.value <= job["max_diagonals"])
        with w.when(fits):
            w.store(self._offsets(block), offsets.value)
        return w.select(fits, count.value, -1)

    def _offsets(self, block: Symbol) -> Any:
        return self.job["offsets"] + 4 * DIAGONALS * block

    def _addresses(self, block: Symbol, k: Symbol, row: Any) -> Iterator[Symbol]:
        """Return the addresses of the real and any imaginary part of `row` in diagonal k."""
        size, parts = self.w.itemsize, self._of_matrix
        diagonal = self.job["copies"] + (block * self.job["max_diagonals"] + k) * (
            parts * BLOCK * size
        )
        return (diagonal + (part * BLOCK + row) * size for part in range(parts))
