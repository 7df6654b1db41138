"""How the arrays of a call line up as a stack of matrices, on which a program runs one by one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from .request import Array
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
    def of(ports: Sequence[Port], arrays: Sequence[Array], length: int) -> Batch:
        pairs = [*zip(ports, arrays, strict=True)]
        sizes = {"m": 0}
        for port, x in pairs:
            sizes |= zip(port.shape, x.shape[2:], strict=True)
        inner, steps = (
            max(x.shape[1] for x in arrays),
            [x.shape[0] for port, x in pairs if port.is_sequence],
        )
        if not steps:
            return Batch(max(x.shape[0] for x in arrays), inner, sizes["n"], sizes["m"])
        length = min(length, steps[0])
        return Batch(-(-steps[0] // length), inner, sizes["n"], sizes["m"], length, steps[0])

    def shape_of(self, port: Port) -> tuple[int, ...]:
        sizes = {"1": 1, "n": self.n, "m": self.m}
        return (
            self.steps if port.is_sequence else self.outer,
            self.inner,
            *map(sizes.__getitem__, port.shape),
        )
