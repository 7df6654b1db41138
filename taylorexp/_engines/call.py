"""A call of a program, and how its arrays line up as a stack on which it runs one by one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from .._language.program import Program, trace_of
from .._language.trace import MATRIX, Port, Trace
from .._language.tracer import Context
from .._schemes.ladder import SINGLE, Precision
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
    stacks (..., n, n) of one shape. The last three fields are as in the `Context`.
    """

    program: Program
    request: Request
    given: tuple[bool, ...] = (True,)
    length: int = 0
    is_last_resort: bool = False
    spare_bits: int = 0
    data_bits: int = 0

    @staticmethod
    def of(
        program: Program, request: Request, operands: Sequence[Array | None], length: int = 0
    ) -> tuple[Call, list[Array]]:
        """The call on these operands, and those of them that are not None."""
        given = tuple([x is not None for x in operands])
        return Call(program, request, given, length), [x for x in operands if x is not None]

    def with_request(self, **changes: Any) -> Call:
        return self._replace(request=self.request._replace(**changes))

    def last_resort(
        self, precision: Precision, has_double: bool = True
    ) -> tuple[Call, bool] | None:
        """The one remedy of a route that may not read: a call, and whether it runs in double.

        The input has passed any `max_norm` already. None if there is no such remedy.
        """
        call = self.with_request(max_norm=None)._replace(is_last_resort=True)
        if self.program.ports[0].is_sequence:  # the steps have been rounded already
            return None
        if precision == SINGLE and has_double:
            return call._replace(data_bits=precision.bits * self.has_solves), True
        if not self.has_solves:
            return call._replace(spare_bits=1), False
        return (call, False) if self.program.takes_singular or precision == SINGLE else None

    def as_batch(self, xp: Any, arrays: Sequence[Array]) -> tuple[Call, list[Array]]:
        """A call on stacks with the same batch axes, as a call on a `Batch`."""
        return self._replace(length=1), [xp.reshape(x, (-1, 1, *x.shape[-2:])) for x in arrays]

    @property
    def has_solves(self) -> bool:
        given = self.given + (True,) * (len(self.program.ports) - len(self.given))
        return bool(self._replace(given=given).trace(SINGLE, False, 2).counts["solve"])

    @property
    def has_parameters(self) -> bool:
        """Whether it is plain but for a number beside each matrix, as an array (..., 1, 1)."""
        return not self.length and len(self.program.ports) > 1

    def by_parameter(self) -> Call:
        """The call that gives the derivative of this one's result in its parameter."""
        order = dict(self.request.options).get("order", 0)
        return self._replace(request=self.request.with_options(order=order + 1))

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
        own: Any = {"is_last_resort": self.is_last_resort, "spare_bits": self.spare_bits}
        context = Context(precision, is_complex, n, data_bits=self.data_bits, **own, **facts)
        options = tuple([x for x in self.request.options if x[0] not in ("may_overflow", "quiet")])
        return trace_of(self.program, options, context, self.given)
