"""A call of a program, and how its arrays line up as a stack on which it runs one by one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from .._language.program import Program, trace_of
from .._language.trace import MATRIX, Port, Trace
from .._language.tracer import Context
from .._schemes.ladder import Precision
from .request import Array, Request, Shape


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

    def shape_of(self, port: Port) -> Shape:
        sizes = {"1": 1, "n": self.n, "m": self.m}
        first = self.steps if port.is_sequence else self.outer
        return first, self.inner, *(sizes[name] for name in port.shape)


class Call(NamedTuple):
    """A call without its arrays, which are those of the operands that are `given`.

    One operand more than the program takes is a direction, for its derivative. With a `length`
    the arrays are those of a `Batch`. Without, the call is *plain*: they and the outputs are
    stacks (..., n, n) of one shape. The last two fields are as in the `Context`.
    """

    program: Program
    request: Request
    given: tuple[bool, ...] = (True,)
    length: int = 0
    marks: bool = False
    spare_bits: int = 0

    @staticmethod
    def of(
        program: Program, request: Request, operands: Sequence[Array | None], length: int = 0
    ) -> tuple[Call, list[Array]]:
        """The call on these operands, and those of them that are not None."""
        given = tuple([x is not None for x in operands])
        return Call(program, request, given, length), [x for x in operands if x is not None]

    def with_request(self, **changes: Any) -> Call:
        return self._replace(request=self.request._replace(**changes))

    @property
    def is_derivative(self) -> bool:
        return len(self.given) > len(self.program.ports)

    @property
    def ports(self) -> list[Port]:
        """The port of each array that is given."""
        pairs = zip([*self.program.ports, Port(MATRIX)], self.given, strict=False)
        return [port for port, is_given in pairs if is_given]

    def batch(self, shapes: Sequence[Shape]) -> Batch:
        sizes, inner = {"m": 0}, max(x[1] for x in shapes)
        for port, x in zip(ports := self.ports, shapes, strict=True):
            sizes |= zip(port.shape, x[2:], strict=True)
        if not ports[0].is_sequence:
            return Batch(max(x[0] for x in shapes), inner, sizes["n"], sizes["m"])
        length = min(self.length, steps := shapes[0][0])
        return Batch(-(-steps // length), inner, sizes["n"], sizes["m"], length, steps)

    def trace(self, precision: Precision, is_complex: bool, n: int, **facts: Any) -> Trace:
        """`facts` are the engine's fields of the `Context`."""
        own: Any = {"marks": self.marks, "spare_bits": self.spare_bits}
        context = Context(precision, is_complex, n, **own, **facts)
        return trace_of(self.program, self.request.options, context, self.given)
