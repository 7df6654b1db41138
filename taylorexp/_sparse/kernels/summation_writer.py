"""Writes the LLVM IR of the kernel behind `FusedSummation`, which takes one pass for a term.

It skips the blocks of rows that read nothing but zeros, so a wave costs no more than its front.
"""

from __future__ import annotations

from functools import reduce
from operator import add
from typing import Any

from ..._engines.kernels.cpu.llvm import Writer
from ..._engines.kernels.cpu.text import DOUBLE, INT32, INT64, Module
from ..._engines.kernels.symbols import Symbol, from_parts, parts_of
from ..summation import negligible_share
from .compressed_rows import CompressedRows
from .layout import (
    BLOCK,
    ROWS,
    SUMMATION_FIELDS,
    SUMMATION_MEASURES,
    SUMMATION_NUMBERS,
    SparseTypes,
)

_INTEGERS = "taken", "count", "low", "high", "n", "blocks", "chunk", "block_bandwidth"
_NO_BLOCK = 2**52  # past any block, and still exact as a double


def write_kernel(module: Module, types: SparseTypes) -> None:
    """Write kernel(args, numbers), which computes terms on one chunk of blocks.

    The kernel returns whether more chunks are left. `count` may be over 1 only if the matrix is a
    single chunk.
    """
    precision = types.precision
    w, (fields, numbers) = Writer.at_entry(module, precision, ROWS * precision.itemsize)
    args = w.read_fields(fields, SUMMATION_FIELDS, _INTEGERS)
    for k, name in enumerate(SUMMATION_NUMBERS):
        args[name] = _number(w, numbers + 16 * k, types.parts[0] if name == "centre" else 1)

    taken = w.add_atomically(fields, 1)
    start = taken * args["chunk"]
    stop = w.least(start + args["chunk"], args["blocks"])
    with w.when(start < stop):
        # Each chunk has its own place, so that the sums do not depend on the threads.
        measures = args["measures"] + 8 * len(SUMMATION_MEASURES) * taken
        live = args["low"], args["high"] = w.variable(args["low"]), w.variable(args["high"])
        for done in w.count(0, args["count"]):
            term = _Term(w, types, args, done)
            first = w.greatest(live[0].value - args["block_bandwidth"], start)
            term.make(first, w.least(live[1].value + args["block_bandwidth"], stop), measures)
            with w.when(w.convert("ptrtoint", args["term_copies"], INT64) > 0):
                term.copy_out(done, start, stop)
    w.give(w.convert("zext", stop < args["blocks"], INT32))


class _Term:
    """Writes the code that computes the k-th term of a call and adds it to the sum."""

    def __init__(self, w: Writer, types: SparseTypes, args: dict[str, Any], k: Any) -> None:
        self.w, self.args, self.matrix = w, args, CompressedRows(w, types, args)
        _, self.of_terms, self.of_total = types.parts
        self.weight = _number(w, args["weights"] + 16 * k, self.of_total)
        self.weight_size = self._size(self.weight, self.of_total)

        def in_turn(*names: str) -> list[Any]:
            pair = [args[name] for name in names]
            return [w.select((k & 1).equals(0), *order) for order in (pair, pair[::-1])]

        self.term, self.following = in_turn("term", "following")
        self.size, self.excess = w.variable(0.0), w.variable(0.0)
        self.flags, self.following_flags = in_turn("term_flags", "following_flags")

    def make(self, first: Symbol, last: Symbol, measures: Symbol) -> None:
        """Compute the term in the blocks from `first` to `last`, and store the chunk's measures."""
        w, low, high = self.w, self.args["low"], self.args["high"]
        low.value, high.value = _NO_BLOCK, -_NO_BLOCK
        with w.when(first < last):
            for block in w.count(first, last):
                before, now = (flags + 4 * block for flags in (self.flags, self.following_flags))
                is_needed = w.variable((w.load(before, INT32) | w.load(now, INT32)) > 0)
                with w.when(~is_needed.value):
                    is_needed.value = self.matrix.reads_any(block, self.flags)
                with w.when(is_needed.value):
                    w.store(now, self._make_block(block))
                    low.value, high.value = w.least(block, low.value), block + 1

        def summed(x: Symbol) -> Any:
            return reduce(add, (w.convert("fpext", w.lane(x, j), DOUBLE) for j in range(ROWS)))

        places = {name: measures + 8 * k for k, name in enumerate(SUMMATION_MEASURES)}
        norm_sum = w.load(places["norm_sum"], DOUBLE) + summed(self.size.value * self.weight_size)
        ends = (w.convert("sitofp", x.value, DOUBLE) for x in (low, high))
        found = summed(self.size.value), norm_sum, summed(self.excess.value), *ends
        for place, value in zip(places.values(), found, strict=True):
            w.store(place, value)

    def _make_block(self, block: Symbol) -> Symbol:
        """Compute the term in one block, and return the flags of its non-zero rows."""
        w, products = self.w, self.w.buffer(BLOCK * self.of_terms * self.w.itemsize)
        for at in w.count(0, BLOCK, ROWS):
            w.store_numbers(
                products, at, self.of_terms, self.matrix.product(block * BLOCK + at, self.term)
            )
        flags: Any = 0
        for row in range(0, BLOCK, ROWS):
            is_live = self._add(block * BLOCK + row, w.load_numbers(products, row, self.of_terms))
            flags = w.convert("zext", w.packed(is_live), INT32) * 2**row | flags
        return flags

    def copy_out(self, place: Symbol, first: Symbol, last: Symbol) -> None:
        """Copy the term to row `place` of `term_copies`, in the sum's dtype and unpadded."""
        w, n, of_terms, of_total = self.w, self.args["n"], self.of_terms, self.of_total
        term_copies = self.args["term_copies"] + place * n * (of_total * w.itemsize)
        stop = w.least(last * BLOCK, n)
        whole = stop - (stop & (ROWS - 1))
        with w.when(first * BLOCK < whole):
            for row in w.count(first * BLOCK, whole, ROWS):
                w.store_numbers(
                    term_copies, row, of_total, w.load_numbers(self.following, row, of_terms)
                )
        with w.when(whole < stop):
            for row in w.count(whole, stop):
                term = w.load_numbers(self.following, whole, of_terms)
                for k, part in enumerate(parts_of(term, of_total)):
                    w.store(
                        term_copies + (row * of_total + k) * w.itemsize, w.lane(part, row - whole)
                    )

    def _add(self, row: Symbol, product: Any) -> Symbol:
        """Compute and add the term in ROWS rows from `row`; return which are left non-zero."""
        w, args, of_terms, of_total = self.w, self.args, self.of_terms, self.of_total
        total = w.load_numbers(args["total"], row, of_total)
        # A change that has underflowed says nothing of a sum that is nearly as small.
        allowed = self._size(total, of_total) * negligible_share(w.precision)
        allowed = allowed - w.precision.least_normal
        term = product + -args["centre"] * w.load_numbers(self.term, row, of_terms)
        previous = w.load_numbers(self.following, row, of_terms)
        term = term * args["scale"] + -args["sign"] * previous
        w.store_numbers(args["total"], row, of_total, self.weight * term + total)

        self.size.value = self.size.value + (size := self._size(term, of_terms))
        excess = size * self.weight_size - allowed
        self.excess.value = w.greatest(excess, self.excess.value)
        is_zero = (excess <= args["pruned_below"]) | size.equals(0.0)
        parts = [w.select(is_zero, 0.0, part) for part in parts_of(term, of_terms)]
        w.store_numbers(self.following, row, of_terms, from_parts(parts))
        return ~is_zero

    def _size(self, x: Any, parts: int) -> Any:
        first, *second = (self.w.call("fabs", part) for part in parts_of(x, parts))
        return sum(second, first)


def _number(w: Writer, address: Symbol, parts: int) -> Any:
    wide = (w.load(address + 8 * part, DOUBLE) for part in range(parts))
    return from_parts([w.splat(w.convert("fptrunc", x, w.real_type)) for x in wide])
