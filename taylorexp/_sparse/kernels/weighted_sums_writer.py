"""Writes the LLVM IR of the kernel for `WeightedSums`: a matrix product with real weights."""

from __future__ import annotations

from itertools import product
from typing import Any

from llvmlite import ir

from ..._machine.cpu.layout import CACHE_LINE
from ..._machine.cpu.llvm import ADDRESS, INT32, WORD, Writer
from ..._machine.symbols import Symbol
from .layout import PANEL, TILE_ROWS, WEIGHTED_SUMS_JOB, WEIGHTED_SUMS_WORDS, DenseTypes

# SIMD vectors across a tile. Its 4 × 3 sums, 3 terms and one weight fill AVX2's 16 registers.
_TILE_VECTORS = 3


def write_module(types: DenseTypes, triple: str, vector_bytes: int) -> str:
    """Return the IR of kernel(job, panel), which sums one chunk of the bytes of every row.

    The kernel returns whether more chunks are left.
    """
    w, (words, panel) = Writer.at_entry(triple, types.precision, vector_bytes)
    job, tile = (
        w.read_job(words, WEIGHTED_SUMS_JOB, WEIGHTED_SUMS_WORDS),
        _TILE_VECTORS * vector_bytes,
    )
    start = w.add_atomically(words, job["chunk"])
    stop = w.least(start + job["chunk"], job["size"])
    with w.when(start < stop):
        rest = start + w.quotient(stop - start, tile) * tile
        number = types.parts * w.itemsize
        for width, across, first, last in (
            (vector_bytes, _TILE_VECTORS, start, rest),
            (number, 1, rest, stop),
        ):
            with w.when(first < last):
                w.invoke(_define_span(w, types, width, across), words, panel, first, last)
    w.builder.ret(w.convert("zext", stop < job["size"], INT32).code)
    return str(w.builder.module)


def _define_span(outer: Writer, types: DenseTypes, width: int, across: int) -> Any:
    """Define span(job, panel, start, stop), which sums a range of bytes made of whole tiles."""
    function = outer.define(f"span_{across}", ir.VoidType(), [ADDRESS, ADDRESS, WORD, WORD])
    w, (words, panel, first, last) = Writer.at_start(function, types.precision, width)
    job, places = (
        w.read_job(words, WEIGHTED_SUMS_JOB, WEIGHTED_SUMS_WORDS),
        [*product(range(TILE_ROWS), range(across))],
    )
    for start in w.count(first, last, PANEL):
        length = w.least(last - start, PANEL)
        _pack(w, types, job, panel, start, length)
        for row in w.count(0, job["rows"], TILE_ROWS):
            for at in w.count(0, length, across * width):
                sums = {place: w.variable(0.0) for place in places}
                for k in w.count(0, job["terms"]):
                    terms = [w.load(panel + at + k * PANEL + c * width) for c in range(across)]
                    weights = job["weights"] + row * w.itemsize + k * job["weights_stride"]
                    for r, c in places:
                        weight = w.load_splat(weights + r * w.itemsize)
                        sums[r, c].value = weight * terms[c] + sums[r, c].value
                for r in range(TILE_ROWS):
                    out = job["out"] + (row + r) * job["size"] + start + at
                    with w.when(row + r < job["rows"]):
                        for line in range(0, across * width, CACHE_LINE):
                            w.prefetch(out + (PANEL + line))
                        with w.when(job["adds"] > 0):
                            for c in range(across):
                                sums[r, c].value = sums[r, c].value + w.load(out + c * width)
                        for c in range(across):
                            w.store(out + c * width, sums[r, c].value)
    w.builder.ret_void()
    return function


def _pack(
    w: Writer, types: DenseTypes, job: dict[str, Any], panel: Symbol, start: Any, length: Any
) -> None:
    """Copy a piece of each vector into the panel, times i for those after the `real_terms`.

    Read in place, the vectors would compete for the same few sets of the CPU's cache.
    """
    turn = [lane - 1 if lane % 2 else w.width + lane + 1 for lane in range(w.width)]
    for k in w.count(0, job["terms"]):
        source = w.load(job["sources"] + 8 * k, ADDRESS) + start
        for is_real in [True] if types.parts == 1 else w.either(k < job["real_terms"]):
            for at in w.count(0, length, w.vector_bytes):
                w.prefetch(source + at + PANEL)
                x = w.load(source + at)
                w.store(panel + k * PANEL + at, x if is_real else w.shuffle(x, -x, turn))
