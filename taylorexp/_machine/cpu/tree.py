"""A kernel for the tree of an ordered product of tiny matrices, and for its gradient.

The tree is a heap: node k is node 2k + 1 times node 2k, and the steps are its second half.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from typing import Any

from llvmlite import ir

from .. import rules
from ..symbols import Complex, from_parts, parts_of
from .layout import TREE_JOB, Design
from .llvm import Writer
from .unrolled import UnrolledMachine


def write_module(design: Design, triple: str) -> str:
    """kernel(job, 0) fills in the nodes, or if the job has gradients, those of the nodes."""
    variant, n, size = design.variant, design.n, design.variant.precision.itemsize
    w, (job, _) = Writer.at_entry(triple, variant.precision, size)
    m, cells = (
        UnrolledMachine(w, design, *map(w.constant, (0.0, 0.0))),
        [*product(range(n), range(n))],
    )
    words = w.read_job(job, TREE_JOB, TREE_JOB[:3])
    trees, steps, backward, rests, ones, gradients = words.values()

    def places(array: Any, node: Any, i: int, j: int) -> list[Any]:
        first = array + (node * (n * n) + (i * n + j)) * (variant.parts * size)
        return [first + part * size for part in range(variant.parts)]

    def one(node: Any, i: int) -> Any:
        return ones + (node * n + i) * size

    def matrix(name: str, entry: Callable[[int, int], Any]) -> Any:
        m.assign(m.jet(name), lambda _, cell: entry(*cell))
        return m.jet(name)

    def load(array: Any, node: Any) -> Callable[[int, int], Any]:
        return lambda i, j: from_parts([*map(w.load, places(array, node, i, j))])

    def store(array: Any, node: Any, left: Any, right: Any, plus: Any = None) -> None:
        m.multiply(result := m.jet("result"), left, right, plus, range(1))
        for i, j in cells:
            for place, x in zip(
                places(array, node, i, j), parts_of(result[0][i, j], variant.parts), strict=True
            ):
                w.store(place, x)

    def adjoint(node: Any) -> Any:
        def entry(i: int, j: int) -> Any:
            x = load(rests, node)(j, i)
            x = x + w.load(one(node, i)) if i == j else x
            return Complex(x.real, -x.imag) if isinstance(x, Complex) else x

        return matrix("right", entry)

    for tree, index in ((x, y) for x in w.count(0, trees) for y in w.count(1, steps)):
        base, k = tree * (2 * steps), w.select(backward > 0, index, steps - index)
        node, earlier, later = base + k, base + 2 * k, base + (2 * k + 1)
        with w.when(backward > 0):
            above = matrix("left", load(gradients, node))
            store(gradients, earlier, adjoint(later), above)
            store(gradients, later, above, adjoint(earlier))
        with w.when(backward < 1):
            (x,), (y,) = matrix("left", load(rests, later)), matrix("right", load(rests, earlier))
            d, e = ([w.load(one(child, i)) for i in range(n)] for child in (later, earlier))
            plus = matrix("plus", lambda i, j: y[i, j] * d[i] + x[i, j] * e[j])  # noqa: B023
            store(rests, node, [x], [y], plus)
            for i in range(n):
                entry = m.jet("result")[0][i, i]
                released = rules.released_ones(m, entry, d[i] * e[i])
                w.store(places(rests, node, i, i)[0], parts_of(entry, 1)[0] + released)
                w.store(one(node, i), d[i] * e[i] - released)
    w.builder.ret(ir.IntType(32)(0))
    return str(w.builder.module)
