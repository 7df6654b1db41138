"""How the arrays of a call line up as a stack of matrices, on which a program runs one by one."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from .program import Program
from .request import Shape
from .trace import Port


class Batch(NamedTuple):
    """Matrix k of the stack is [k // inner, k % inner] of each array (outer, inner, rows, columns).

    An axis of length one broadcasts. A fold's sequences have `steps` along their first axis, in
    `outer` runs of this `length`, of which the last may be shorter.
    """

    outer: int
    inner: int
    n: int
    m: int
    length: int = 1
    steps: int = 0

    @staticmethod
    def of(ports: Sequence[Port], shapes: Sequence[Shape], length: int) -> Batch:
        sizes, inner = {"m": 0}, max(x[1] for x in shapes)
        for port, x in zip(ports, shapes, strict=True):
            sizes |= zip(port.shape, x[2:], strict=True)
        if not ports[0].is_sequence:
            return Batch(max(x[0] for x in shapes), inner, sizes["n"], sizes["m"])
        length = min(length, steps := shapes[0][0])
        return Batch(-(-steps // length), inner, sizes["n"], sizes["m"], length, steps)

    def shape_of(self, port: Port) -> tuple[int, ...]:
        sizes = {"1": 1, "n": self.n, "m": self.m}
        return (
            self.steps if port.is_sequence else self.outer,
            self.inner,
            *map(sizes.__getitem__, port.shape),
        )


def shapes_of(operands: Sequence[Any]) -> tuple[Shape | None, ...]:
    return tuple([x if x is None else x.shape for x in operands])


def with_gaps(given: Sequence[bool], arrays: Iterable[Any]) -> list[Any]:
    """The arrays in the places of the operands that are given, and None in the others."""
    each = iter(arrays)
    return [next(each) if is_given else None for is_given in given]


def line_up(program: Program, shapes: Sequence[Any], length: int) -> Batch:
    """That of the operands that are given."""
    pairs = (
        pair for pair in zip(program.ports_for(shapes), shapes, strict=True) if pair[1] is not None
    )
    ports, given = zip(*pairs, strict=True)
    return Batch.of(ports, given, length)
