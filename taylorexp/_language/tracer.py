"""The `xp` that computes nothing, and writes a program's operations down as a trace."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial, partialmethod, reduce
from typing import Any, NamedTuple

from .protocol import Context as Context
from .protocol import State, Xp, rebuilt
from .protocol import leaves as leaves
from .status import Status
from .trace import COLUMN, MATRIX, NUMBER, Block, Kind, Node, Port, Shape, Trace, Value, folded

_OF_BOOL_KIND = "less", "less_equal", "equal"
_OF_REAL_KIND = "abs", "real", "imag"


class Flags(NamedTuple):
    """Whether a matrix's input is valid, and the largest doubt that it has been flagged with."""

    valid: Any = True
    doubt: Any = 0.0


def _operator(op: str, reflected: bool = False) -> Callable[[Traced, Any], Any]:
    return lambda x, y: x.xp.elementwise(op, *((y, x) if reflected else (x, y)))


class Traced(Value):
    """A value with Python's operators."""

    xp: Tracer

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", True)
    __lt__, __gt__ = _operator("less"), _operator("less", True)
    __le__, __ge__ = _operator("less_equal"), _operator("less_equal", True)
    __and__ = __rand__ = _operator("logical_and")
    __or__ = __ror__ = _operator("logical_or")

    def __neg__(self) -> Any:
        return self * -1.0

    def __matmul__(self, other: Traced) -> Any:
        return self.xp.matmul(self, other)

    def __bool__(self) -> bool:
        """True, as against None. A condition has no value yet."""
        if self.kind == Kind.BOOL:
            raise TypeError("a program cannot read its data; use xp.branch or xp.where")
        return True


class Sequential(Value):
    """One value for each step of a `fold`."""

    port: Port


class Tracer(Xp):
    def __init__(self, context: Context, for_pairs: bool = False) -> None:
        self.context, self.block, self._for_pairs = context, Block(), for_pairs
        self.precision, self.n, self.bound = context.precision, context.n, context.bound
        self.settings: list[float] = []
        self.data_bits = context.data_bits or context.precision.bits
        self.flags = Flags()
        self._bases = 0
        self._ports: list[Port] = []
        self.kind = Kind.COMPLEX if context.is_complex else Kind.REAL

    # What a program is given, and what it reports.

    def setting(self, number: float) -> Any:
        if not self.context.has_settings:
            return float(number)
        self.settings.append(float(number))
        return self.emit("setting", [], NUMBER, Kind.REAL, len(self.settings) - 1)

    def limit(self) -> Any:
        return self.emit("limit", [], NUMBER, Kind.REAL)

    def flag(self, condition: Any, status: Status) -> None:
        if status == Status.INVALID:
            self._merge(Flags(valid=self.logical_not(condition)))
        else:
            self._merge(Flags(doubt=self.where(condition, float(status), 0.0)))

    def _merge(self, flags: Flags) -> None:
        doubts = [x for x in (self.flags.doubt, flags.doubt) if x != 0.0] or [0.0]
        self.flags = Flags(self.flags.valid & flags.valid, reduce(self.maximum, doubts))

    def _with_own_flags(self, body: Callable[[], State]) -> tuple[State, Flags]:
        outer, self.flags = self.flags, Flags()
        state = body()
        own, self.flags = self.flags, outer
        return state, own

    def nested_program(self, **facts: Any) -> Any:
        return _Nested(self, self.context._replace(**facts))

    # Entry by entry, with broadcasting.

    def elementwise(self, op: str, *args: Any) -> Any:
        args = tuple(x if isinstance(x, (Value, bool, complex)) else float(x) for x in args)
        if (known := folded(op, args)) is not None:
            return known
        shape, kind = _common(args)
        assert not (op in ("real", "imag") and "1" not in shape), "it would have no derivative"
        kind = Kind.BOOL if op in _OF_BOOL_KIND else Kind.REAL if op in _OF_REAL_KIND else kind
        return self.emit(op, args, shape, Kind.COMPLEX if op == "complex" else kind)

    multiply = partialmethod(elementwise, "multiply")
    where, clip = partialmethod(elementwise, "where"), partialmethod(elementwise, "clip")
    equal, logical_not = (
        partialmethod(elementwise, "equal"),
        partialmethod(elementwise, "logical_not"),
    )
    abs, sqrt = partialmethod(elementwise, "abs"), partialmethod(elementwise, "sqrt")
    exp, expm1 = partialmethod(elementwise, "exp"), partialmethod(elementwise, "expm1")
    sin, cos = partialmethod(elementwise, "sin"), partialmethod(elementwise, "cos")
    ceil, minimum = partialmethod(elementwise, "ceil"), partialmethod(elementwise, "minimum")
    complex, imag = partialmethod(elementwise, "complex"), partialmethod(elementwise, "imag")
    maximum = partialmethod(elementwise, "maximum")
    ceil_log2 = partialmethod(elementwise, "ceil_log2")
    power_of_two = partialmethod(elementwise, "power_of_two")

    def kind_of(self, x: Any) -> Kind:
        return _common([x])[1]

    def is_matrix(self, x: Any) -> bool:
        return x.is_matrix

    def real(self, x: Any) -> Any:
        return self.elementwise("real", x) if self.is_complex(x) else x

    def conj(self, x: Any) -> Any:
        return self.elementwise("conj", x) if self.is_complex(x) else x

    def broadcast_to(self, x: Any, shape: Shape, kind: Kind = Kind.REAL) -> Any:
        if isinstance(x, Value) and (x.shape, x.kind) == (shape, kind):
            return x
        return self.emit("broadcast", [x], shape, kind)

    def plus_diagonal(self, x: Any, values: Any) -> Any:
        values = values if isinstance(values, (Value, complex)) else float(values)
        if isinstance(values, float) and not values:
            return x
        return self.emit("plus_diagonal", [x, values], x.shape, x.kind)

    def below_diagonal(self, x: Any) -> Any:
        return self.emit("below_diagonal", [x], x.shape, x.kind)

    def corrected(self, x: Any, where: Any, value: Any) -> Any:
        if not self.context.differentiated:
            return self.where(where, value, x)
        return self.emit("corrected", [x, where, value], x.shape, x.kind)

    def rescaled(self, x: Any, factor: Any, direction: Any) -> Any:
        if not self._for_pairs:
            return x * factor
        return self.emit("rescaled", [x, factor, direction], x.shape, x.kind)

    # Whole matrices.

    def matmul(self, x: Any, y: Any) -> Any:
        return self.emit("matmul", [x, y], (x.shape[0], y.shape[1]), max(x.kind, y.kind))

    def adjoint(self, x: Any) -> Any:
        return self.emit("adjoint", [x], x.shape[::-1], x.kind)

    def solve(self, a: Any, b: Any) -> Any:
        return self.emit("solve", [a, b], b.shape, b.kind)

    def new_basis(self) -> int:
        self._bases += 1
        return self._bases

    def weighted_sums(self, basis: Any, rows: Sequence[Any], members: Sequence[Any]) -> list[Any]:
        used = [k for k in range(len(members)) if any(row[k] for row in rows)]
        data = basis, tuple(tuple(row[k] for k in used) for row in rows)
        node = self.record("weighted_sums", [members[k] for k in used], data=data)
        return [self.result_of(node, *_common(node.args)) for _ in rows]

    # Measurements.

    def diagonal(self, x: Any) -> Any:
        return self.emit("diagonal", [x], COLUMN, x.kind)

    def as_row(self, column: Any) -> Any:
        return self.emit("as_row", [column], column.shape[::-1], column.kind)

    def _measure(self, op: str, x: Any) -> Any:
        return self.emit(op, [x], NUMBER, x.kind if op == "sum" else Kind.REAL)

    norm, min_off_diagonal = (
        partialmethod(_measure, "norm"),
        partialmethod(_measure, "min_off_diagonal"),
    )
    min = partialmethod(_measure, "min")

    def sum(self, x: Any, axis: int | None = None) -> Any:
        return (
            self._measure("sum", x)
            if axis is None
            else self.emit("sum_of_rows", [x], COLUMN, Kind.REAL)
        )

    def max(self, sizes: Any, axis: int | None = None) -> Any:
        if axis is None:
            return self._measure("max", sizes)
        return self.emit("max_of_rows", [sizes], COLUMN, Kind.REAL)

    def any(self, flags: Any) -> Any:
        return self.max(self.where(flags, 1.0, 0.0)) > 0.0

    # Control.

    def branch(self, needed: Any, then: Callable[[], State], otherwise: Any) -> State:
        sides = then, otherwise if callable(otherwise) else lambda: otherwise
        if isinstance(needed, bool):
            return sides[not needed]()
        blocks = (self.nested(partial(self._with_own_flags, side), []) for side in sides)
        (first, model), (second, _) = blocks
        node = self.record("branch", _as_comparison(needed), [first, second])
        pairs, results = [*zip(first.results, second.results, strict=True)], []
        first.results, second.results = [], []
        for x, y in pairs:
            if x != y:  # else it is the same constant, or a value from outside
                first.results.append(x)
                second.results.append(y)
            results.append(x if x == y else self.result_of(node, *_common([x, y])))
        for block in node.blocks:
            self.conform(block, node.results)
        state, flags = rebuilt(model, iter(results))
        self._merge(flags)
        return state

    def repeat(
        self, times: Any, step: Callable[[State], State], state: State, most: float = math.inf
    ) -> State:
        if isinstance(times, (int, float)) and not times:
            return state
        return self._call("repeat", times, step, state, most)

    def iterate(self, step: Callable[[State], State], state: State, most: Any) -> State:
        return self._call("iterate", most, step, state, None)

    def fold(
        self, step: Callable[..., Any], state: State, *sequences: Any, reverse: bool = False
    ) -> tuple[State, Any]:
        given, used = (
            [self.broadcast_to(x, *_common([x])) for x in leaves(state)],
            [*leaves(sequences)],
        )
        parameters = [self.value(x.shape, x.kind) for x in [*given, *used]]

        def body() -> Any:
            items = map(self._unpadded, parameters[len(given) :], (x.port for x in used))
            after, outputs = step(rebuilt(state, iter(parameters)), *rebuilt(sequences, items))
            shapes.extend(x.shape for x in leaves(outputs))
            return after, rebuilt(outputs, map(self._padded, leaves(outputs)))

        shapes: list[Shape] = []
        flags, (block, result) = self.flags, self.nested(body, parameters)
        assert self.flags.doubt is flags.doubt, "no loop may flag"
        node = self.record("fold", [*given, *used], [block], (len(given), reverse))
        for x in given:
            self.result_of(node, x.shape, x.kind)
        node.results += (self._sequence(Port(shape, True), node) for shape in shapes)
        self.conform(block, node.results)
        return rebuilt(result, iter(node.results))

    def underflowing(self, likely: Any, work: Callable[..., State], *matrices: Any) -> State:
        if likely is False or not self.context.lifts:
            return work(*matrices)

        def body(given: Any) -> Any:
            state, flags = self._with_own_flags(lambda: work(*given))
            return state, Flags(*(None if x in (True, 0.0) else x for x in flags))

        state, flags = self._call("underflowing", likely, body, matrices, None)
        self._merge(Flags(**{name: x for name, x in flags._asdict().items() if x is not None}))
        return state

    def _call(self, op: str, number: Any, body: Any, state: Any, data: Any) -> Any:
        given = [self.broadcast_to(x, *_common([x])) for x in leaves(state)]
        parameters = [self.value(x.shape, x.kind) for x in given]
        block, result = self.nested(lambda: body(rebuilt(state, iter(parameters))), parameters)
        node = self.record(
            op, [number if isinstance(number, Value) else float(number), *given], [block], data
        )
        for x in block.results if op == "underflowing" else parameters:
            self.result_of(node, *_common([x]))
        self.conform(block, node.results)
        return rebuilt(result, iter(node.results))

    # The ends of a trace.

    def operand(self, port: Port) -> Any:
        self._ports.append(port)
        held = (
            self._sequence(port)
            if port.is_sequence
            else self.value(self._held(port.shape), self.kind)
        )
        self.block.parameters.append(held)
        return held if port.is_sequence else self._unpadded(held, port)

    def finish(self, outputs: list[Any]) -> Trace:
        """The outputs of a matrix in doubt are NaN."""
        (valid, doubt), spoiled = self.flags, [x for x in outputs if not isinstance(x, Sequential)]
        is_doubted = doubt > 0.0

        def as_nan() -> list[Any]:
            return [x * self.where(is_doubted, math.nan, 1.0) for x in spoiled]

        each = iter(self.branch(is_doubted, as_nan, spoiled) if spoiled else ())
        outputs = [x if isinstance(x, Sequential) else next(each) for x in outputs]
        ports = [x.port if isinstance(x, Sequential) else Port(_common([x])[0]) for x in outputs]
        self.block.results = [x if isinstance(x, Sequential) else self._padded(x) for x in outputs]
        self.block.results += [self.broadcast_to(valid, NUMBER, Kind.BOOL)]
        self.block.results += [self.broadcast_to(doubt, NUMBER)]
        return Trace(self.block, self.settings, self._ports, ports)

    def _sequence(self, port: Port, node: Node | None = None) -> Sequential:
        made = Sequential(self._held(port.shape), self.kind, node)
        made.port = port
        return made

    def _held(self, shape: Shape) -> Shape:
        return MATRIX if self.context.pads and "1" in shape else shape

    def _padded(self, x: Any) -> Any:
        return self.broadcast_to(x, self._held(_common([x])[0]), self.kind)

    def _unpadded(self, x: Any, port: Port) -> Any:
        if port.shape == COLUMN:
            return self.max(self.abs(x), axis=-1) if self.context.pads else self.real(x)
        return self.sum(self.diagonal(x)) if port.shape != x.shape else x

    # Writing operations down.

    def value(self, shape: Shape, kind: Kind, node: Node | None = None) -> Traced:
        made = Traced(shape, kind, node)
        made.xp = self
        return made

    def like(self, x: Value) -> Any:
        """A new parameter."""
        return self._sequence(x.port) if isinstance(x, Sequential) else self.value(x.shape, x.kind)

    def record(self, op: str, args: Any, blocks: Sequence[Block] = (), data: Any = None) -> Node:
        self.block.nodes.append(node := Node(op, args, blocks, data))
        return node

    def result_of(self, node: Node, shape: Shape, kind: Kind) -> Traced:
        node.results.append(made := self.value(shape, kind, node))
        return made

    def emit(self, op: str, args: Any, shape: Shape, kind: Kind, data: Any = None) -> Any:
        return self.result_of(self.record(op, args, data=data), shape, kind)

    def nested(self, body: Callable[[], State], parameters: Sequence[Value]) -> tuple[Block, State]:
        outer = self.block
        block = self.block = Block(parameters)
        block.results = [*leaves(state := body())]
        self.block = outer
        return block, state

    def conform(self, block: Block, models: Sequence[Value]) -> None:
        """Gives the block's results the shapes and kinds of these."""
        outer, self.block = self.block, block
        for k, (x, model) in enumerate(zip(block.results, models, strict=True)):
            if _common([x, model]) != (model.shape, model.kind):
                raise TypeError("a step must keep the shape and the kind of its state")
            block.results[k] = self.broadcast_to(x, model.shape, model.kind)
        self.block = outer


class _Nested:
    def __init__(self, outer: Tracer, context: Context) -> None:
        self._outer, self.context = outer, context

    def flag(self, condition: Any, status: Status) -> None:
        if status != Status.INVALID:
            self._outer.flag(condition, status)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._outer, name)


def _common(args: Sequence[Any]) -> tuple[Shape, Kind]:
    """The shape and the kind that these broadcast and promote to."""
    (rows, columns), kind = NUMBER, Kind.BOOL
    for x in args:
        if isinstance(x, Value):
            rows, columns, kind = max(rows, x.shape[0]), max(columns, x.shape[1]), max(kind, x.kind)
        elif not isinstance(x, bool):
            kind = max(kind, Kind.COMPLEX if isinstance(x, complex) else Kind.REAL)
    return (rows, columns), kind


def _as_comparison(condition: Value) -> list[Any]:
    """(x, c) for x > c, since the largest x settles every such branch; else the condition alone."""
    node = condition.node
    if node and node.op == "less" and isinstance(node.args[0], float):
        return node.args[::-1]
    return [condition]
