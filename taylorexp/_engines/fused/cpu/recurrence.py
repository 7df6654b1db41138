"""A kernel for the terms of a `Summation` with a sparse matrix and one vector, a pass for each.

It skips the blocks of rows that read nothing but zeros, so a wave costs no more than its front.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir

from ..symbols import Symbol, from_parts, parts_of
from .compressed_rows import CompressedRows
from .layout import BLOCK, ENTRY, ROWS, TERM_JOB, TERM_MEASURES, TERM_NUMBERS, TermDesign
from .llvm import ADDRESS, BYTE, DOUBLE, INT32, WORD, Writer, new_function

_WORDS = "count", "n", "blocks", "chunk"


def write_module(design: TermDesign, triple: str) -> str:
    """kernel(job, numbers) does one chunk of blocks, and is true if more are left.

    It can make a `count` of several terms only where one chunk holds them all.
    """
    module, precision = ir.Module(), design.precision
    module.triple = triple
    function = new_function(module, ENTRY, INT32, [ADDRESS, ADDRESS])
    w, (words, numbers) = Writer.at_start(function, precision, ROWS * precision.itemsize)
    job: dict[str, Any] = {
        name: w.load(words + 8 * k, WORD if name in _WORDS else ADDRESS)
        for k, name in enumerate(TERM_JOB)
        if k
    }
    for k, name in enumerate(TERM_NUMBERS):
        job[name] = _number(w, numbers + 16 * k, design.parts[0] if name == "centre" else 1)

    taken = w.add_atomically(words, 1)
    first = taken * job["chunk"]
    last = w.least(first + job["chunk"], job["blocks"])
    with w.when(first < last):
        # Each chunk has its own place, so that the sums do not depend on the threads.
        measures = job["measures"] + taken * (8 * len(TERM_MEASURES))
        for done in w.count(0, job["count"]):
            _Term(w, design, job, done).make(first, last, measures)
    w.builder.ret(w.convert("zext", last < job["blocks"], INT32).code)
    return str(module)


class _Term:
    def __init__(self, w: Writer, design: TermDesign, job: dict[str, Any], k: Any) -> None:
        self.w, self.job, self.matrix = w, job, CompressedRows(w, design, job)
        _, self.of_terms, self.of_total = design.parts
        self.weight = _number(w, job["weights"] + 16 * k, self.of_total)

        def in_turn(*names: str) -> list[Any]:
            pair = [job[name] for name in names]
            return [w.select((k & 1).equals(0), *order) for order in (pair, pair[::-1])]

        self.term, self.following = in_turn("term", "following")
        self.flags, self.following_flags = in_turn("term_flags", "following_flags")

    def make(self, first: Symbol, last: Symbol, measures: Any) -> None:
        w = self.w
        size, excess = w.variable(0.0), w.variable(0.0)
        for block in w.count(first, last):
            flag = self.following_flags + block
            is_needed = w.variable((w.load(self.flags + block, BYTE) | w.load(flag, BYTE)) > 0)
            with w.when(~is_needed.value):
                is_needed.value = self.matrix.reads_any(block, self.flags)
            with w.when(is_needed.value):
                own_size, own_excess = self._add_block(block)
                size.value = size.value + own_size
                excess.value = w.greatest(own_excess, excess.value)
                is_spent = ~w.any(own_excess > self.job["floor"])
                with w.when(is_spent):
                    for row in range(0, BLOCK, ROWS):
                        w.store_numbers(self.following, block * BLOCK + row, self.of_terms, 0.0)
                is_live = ~is_spent & w.any(~own_size.equals(0.0))
                w.store(flag, w.convert("zext", is_live, BYTE))

        found = size.value, size.value * self._size(self.weight, self.of_total), excess.value
        for k, (name, value) in enumerate(zip(TERM_MEASURES, found, strict=True)):
            lanes = (w.convert("fpext", w.lane(value, j), DOUBLE) for j in range(ROWS))
            before = w.load(measures + 8 * k, DOUBLE) if name == "mass" else 0.0
            w.store(measures + 8 * k, sum(lanes, before))

    def _add_block(self, block: Symbol) -> tuple[Symbol, Symbol]:
        """By lane: the size of the term there, and the most that it adds past a rounding error."""
        w, job, of_terms, of_total = self.w, self.job, self.of_terms, self.of_total
        size, excess = w.variable(0.0), w.variable(0.0)
        for row in w.count(block * BLOCK, (block + 1) * BLOCK, ROWS):
            term = self.matrix.product(row, self.term)
            term = term + -job["centre"] * w.load_numbers(self.term, row, of_terms)
            term = term * job["scale"] + -job["sign"] * w.load_numbers(
                self.following, row, of_terms
            )
            w.store_numbers(self.following, row, of_terms, term)
            total = w.load_numbers(job["total"], row, of_total) + (change := self.weight * term)
            w.store_numbers(job["total"], row, of_total, total)
            size.value = size.value + (own := self._size(term, of_terms))
            # A change that has underflowed says nothing of a sum that is nearly as small.
            over = self._size(change, of_total) + w.least(own, w.precision.least_normal)
            over = over + self._size(total, of_total) * -(2.0**-w.precision.bits)
            excess.value = w.greatest(over, excess.value)
        return size.value, excess.value

    def _size(self, x: Any, parts: int) -> Any:
        first, *second = (self.w.call("fabs", part, 1) for part in parts_of(x, parts))
        return sum(second, first)


def _number(w: Writer, address: Symbol, parts: int) -> Any:
    wide = (w.load(address + 8 * part, DOUBLE) for part in range(parts))
    return from_parts([w.splat(w.convert("fptrunc", x, w.real_type)) for x in wide])
