"""A kernel for one term of a `Summation` with a sparse matrix and one vector, in a single pass."""

from __future__ import annotations

from functools import partial
from typing import Any

from llvmlite import ir

from ..symbols import Symbol, from_parts, parts_of
from .layout import ENTRY, TERM_JOB, TERM_NUMBERS, TermDesign
from .llvm import ADDRESS, WORD, Variable, Writer, new_function


def write_module(design: TermDesign, triple: str) -> str:
    """kernel(job, numbers) does one chunk of rows, and is true if more are left."""
    module, precision = ir.Module(), design.precision
    module.triple, size = triple, precision.itemsize
    function = new_function(module, ENTRY, ir.IntType(32), [ADDRESS, ADDRESS])
    w, (job, numbers) = Writer.at_start(function, precision, size)
    words = TERM_JOB.index("starts")
    given = {
        name: w.load(job + 8 * k, WORD if k < words else ADDRESS)
        for k, name in enumerate(TERM_JOB)
        if k
    }

    def number(name: str, parts: int = 1) -> Any:
        places = (numbers + 16 * TERM_NUMBERS.index(name) + 8 * part for part in range(parts))
        wide = (w.load(place, ir.DoubleType()) for place in places)
        return from_parts([w.splat(w.convert("fptrunc", x, w.real_type)) for x in wide])

    def places(name: str, at: Any, parts: int) -> list[Any]:
        return [given[name] + (at * parts + part) * size for part in range(parts)]

    def load(name: str, at: Any, parts: int) -> Any:
        return from_parts([*map(w.load, places(name, at, parts))])

    def store(name: str, at: Any, parts: int, value: Any) -> None:
        for place, part in zip(places(name, at, parts), parts_of(value, parts), strict=True):
            w.store(place, part)

    def index(name: str, at: Any) -> Any:
        kind = ir.IntType(8 * design.index_bytes)
        return w.convert("sext", w.load(given[name] + at * design.index_bytes, kind), WORD)

    def share(entry: Any) -> Any:
        return load("values", entry, of_matrix) * load("term", index("columns", entry), of_terms)

    def size_of(x: Any, parts: int) -> Any:
        first, *second = (w.call("fabs", part, 1) for part in parts_of(x, parts))
        return sum(second, first)

    of_matrix, of_terms, of_total = design.parts
    centre, weight = number("centre", of_matrix), number("weight", of_total)
    scale, sign = number("scale"), number("sign")
    taken = w.add_atomically(job, 1)
    first = given["first"] + taken * given["chunk"]
    with w.when(first < given["last"]):
        sizes, excess = w.variable(0.0), w.variable(0.0)
        entry = w.variable(index("starts", first))
        for row in w.count(first, w.least(first + given["chunk"], given["last"])):
            sums = [w.variable(0.0) for _ in range(of_terms)]
            stop = index("starts", row + 1)
            for at_once in 4, 1:
                with w.repeat_while(partial(_has_left, entry, at_once, stop)):
                    first_share, *others = (share(entry.value + k) for k in range(at_once))
                    more = parts_of(sum(others, first_share), of_terms)
                    for total, part in zip(sums, more, strict=True):
                        total.value = total.value + part
                    entry.value = entry.value + at_once
            term = from_parts([x.value for x in sums]) + -centre * load("term", row, of_terms)
            term = term * scale + load("following", row, of_terms) * -sign
            store("following", row, of_terms, term)
            change = weight * term
            store("total", row, of_total, total := load("total", row, of_total) + change)
            sizes.value = sizes.value + size_of(term, of_terms)
            over = size_of(change, of_total) + size_of(total, of_total) * -(2.0**-precision.bits)
            excess.value = w.select(over > excess.value, over, excess.value)
        # Each chunk has its own place, so that the sums do not depend on the threads.
        w.store(given["measures"] + taken * (2 * size), sizes.value)
        w.store(given["measures"] + taken * (2 * size) + size, excess.value)
    w.builder.ret(w.convert("zext", first + given["chunk"] < given["last"], ir.IntType(32)).code)
    return str(module)


def _has_left(entry: Variable, count: int, stop: Symbol) -> Symbol:
    return entry.value + count <= stop
