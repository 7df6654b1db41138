"""Symbols written as LLVM code: integers, and vectors of real numbers as wide as the machine's."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from ...._schemes.ladder import Precision
from ..symbols import Symbol

WORD = ir.IntType(64)
ADDRESS = ir.IntType(8).as_pointer()
_INT32 = ir.IntType(32)

_WHOLE = {"+": "add", "-": "sub", "*": "mul", "&": "and_", "|": "or_", "^": "xor"}
_REAL = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}


class Variable:
    def __init__(self, writer: Writer, value: Any) -> None:
        self._writer = writer
        self._type = writer.code(value).type
        self._slot = cgutils.alloca_once(writer.builder, self._type)
        self.value = value

    @property
    def value(self) -> Any:
        return Symbol(self._writer, self._writer.builder.load(self._slot))

    @value.setter
    def value(self, value: Any) -> None:
        self._writer.builder.store(self._writer.code(value, self._type), self._slot)


class Writer:
    """Writes into one function. Python ints become words, and floats become vectors."""

    def __init__(self, builder: Any, precision: Precision, vector_bytes: int) -> None:
        self.builder, self.precision, self.vector_bytes = builder, precision, vector_bytes
        self.itemsize = precision.itemsize
        self.width = vector_bytes // self.itemsize
        self.real_type = ir.FloatType() if self.itemsize == 4 else ir.DoubleType()
        self.vector_type = ir.VectorType(self.real_type, self.width)
        self._bits_type = ir.VectorType(ir.IntType(8 * self.itemsize), self.width)

    def define(self, name: str, result: Any, arguments: Sequence[Any]) -> Any:
        """A function of this module that is never inlined, to keep compilation short."""
        function = ir.Function(self.builder.module, ir.FunctionType(result, arguments), name)
        function.linkage = "internal"
        function.attributes.add("noinline")
        function.attributes.add("nounwind")
        return function

    def inside(self, function: Any) -> tuple[Writer, list[Symbol]]:
        builder = ir.IRBuilder(function.append_basic_block())
        writer = Writer(builder, self.precision, self.vector_bytes)
        return writer, [Symbol(writer, argument) for argument in function.args]

    def invoke(self, function: Any, *arguments: Any) -> Symbol:
        return Symbol(self, self.builder.call(function, [self.code(x) for x in arguments]))

    def code(self, x: Any, like: Any = None) -> Any:
        if isinstance(x, Symbol):
            return x.code
        if like is None:
            like = WORD if isinstance(x, int) else self.vector_type
        if isinstance(like, ir.VectorType):
            return ir.Constant(like, [self.code(x, like.element)] * like.count)
        return ir.Constant(like, int(x) if isinstance(like, ir.IntType) else float(x))

    def _pair(self, left: Any, right: Any) -> tuple[Any, Any]:
        like = next((x.code.type for x in (left, right) if isinstance(x, Symbol)), None)
        return self.code(left, like), self.code(right, like)

    def operate(self, operator: str, left: Any, right: Any) -> Symbol:
        builder = self.builder
        if isinstance(left, Symbol) and isinstance(left.code.type, ir.PointerType):
            return Symbol(self, builder.gep(left.code, [self.code(right)]))
        x, y = self._pair(left, right)
        if isinstance(getattr(x.type, "element", x.type), ir.IntType):
            if operator in _WHOLE:
                return Symbol(self, getattr(builder, _WHOLE[operator])(x, y))
            return Symbol(self, builder.icmp_signed(operator, x, y))
        if operator in _REAL:
            return Symbol(self, getattr(builder, _REAL[operator])(x, y, flags=["contract"]))
        return Symbol(self, builder.fcmp_ordered(operator, x, y))

    def select(self, condition: Symbol, yes: Any, no: Any) -> Symbol:
        return Symbol(self, self.builder.select(condition.code, *self._pair(yes, no)))

    def least(self, x: Any, y: Any) -> Symbol:
        return self.select(x < y, x, y)

    def variable(self, value: Any) -> Variable:
        return Variable(self, value)

    def any(self, condition: Symbol) -> Symbol:
        if not isinstance(condition.code.type, ir.VectorType):
            return condition
        packed = self.builder.bitcast(condition.code, ir.IntType(self.width))
        return ~Symbol(self, packed).equals(0)

    @contextmanager
    def when(self, condition: Symbol) -> Iterator[None]:
        with self.builder.if_then(self.any(condition).code):
            yield

    @contextmanager
    def repeat_while(self, condition: Callable[[], Symbol]) -> Iterator[None]:
        with self.when(condition()), self._loop(condition):
            yield

    def count(self, start: Any, stop: Any, step: Any = 1) -> Iterator[Symbol]:
        """A loop over a range that is not empty; the Python loop around it runs once."""
        index = self.variable(start)
        with self._loop(lambda: index.value < stop):
            current = index.value
            yield current
            index.value = current + step

    @contextmanager
    def _loop(self, again: Callable[[], Symbol]) -> Iterator[None]:
        builder, module = self.builder, self.builder.module
        body, after = builder.append_basic_block(), builder.append_basic_block()
        builder.branch(body)
        builder.position_at_end(body)
        yield
        latch = builder.cbranch(self.any(again()).code, body, after)
        # The loops are already as they should be; LLVM's own versions only cost compile time.
        hints = [module.add_metadata(["llvm.loop.disable_nonforced"])]
        identity = module.add_metadata([f"loop {len(module.metadata)}"])
        identity.operands = (identity, *hints)
        latch.set_metadata("llvm.loop", identity)
        builder.position_at_end(after)

    def _pointer(self, address: Symbol, kind: Any) -> Any:
        return self.builder.bitcast(address.code, kind.as_pointer())

    def load(self, address: Symbol, kind: Any = None) -> Symbol:
        pointer = self._pointer(address, self.vector_type if kind is None else kind)
        return Symbol(self, self.builder.load(pointer, align=1))

    def store(self, address: Symbol, value: Any) -> None:
        code = self.code(value)
        self.builder.store(code, self._pointer(address, code.type), align=1)

    def prefetch(self, address: Symbol) -> None:
        """Harmless at any address."""
        kind = ir.FunctionType(ir.VoidType(), [ADDRESS, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(self.builder.module, kind, "llvm.prefetch.p0")
        reading, second_level, data = map(_INT32, (0, 2, 1))
        self.builder.call(function, [address.code, reading, second_level, data])

    def add_atomically(self, address: Symbol, amount: Any) -> Symbol:
        pointer = self._pointer(address, WORD)
        return Symbol(self, self.builder.atomic_rmw("add", pointer, self.code(amount), "monotonic"))

    def convert(self, instruction: str, x: Symbol, kind: Any) -> Symbol:
        return Symbol(self, getattr(self.builder, instruction)(x.code, kind))

    def shuffle(self, x: Symbol, y: Symbol, lanes: Sequence[int]) -> Symbol:
        mask = ir.Constant(ir.VectorType(_INT32, len(lanes)), list(lanes))
        return Symbol(self, self.builder.shuffle_vector(x.code, y.code, mask))

    def lane(self, x: Any, index: Any) -> Symbol:
        return Symbol(self, self.builder.extract_element(self.code(x), self.code(index)))

    def with_lane(self, x: Any, index: Any, real: Symbol) -> Symbol:
        return Symbol(self, self.builder.insert_element(self.code(x), real.code, self.code(index)))

    def splat(self, real: Symbol) -> Symbol:
        first = self.with_lane(0.0, 0, real)
        return self.shuffle(first, first, [0] * self.width)

    def as_real(self, word: Symbol) -> Symbol:
        return self.splat(self.convert("sitofp", word, self.real_type))

    def lane_numbers(self) -> Symbol:
        return Symbol(self, ir.Constant(self.vector_type, [*map(float, range(self.width))]))

    def load_splat(self, address: Symbol) -> Symbol:
        return self.splat(self.load(address, self.real_type))

    def call(self, function: str, x: Any, lanes: int) -> Symbol:
        """A function of the C library, on the first `lanes` lanes at least."""
        module = self.builder.module
        if function in ("fabs", "sqrt", "ceil"):
            name = f"llvm.{function}.v{self.width}f{8 * self.itemsize}"
            kind = ir.FunctionType(self.vector_type, [self.vector_type])
            return self.invoke(cgutils.get_or_insert_function(module, kind, name), x)
        double = ir.DoubleType()
        scalar = cgutils.get_or_insert_function(module, ir.FunctionType(double, [double]), function)
        result = self.variable(x)
        for index in self.count(0, lanes):
            value = self.invoke(scalar, self.convert("fpext", self.lane(x, index), double))
            value = self.convert("fptrunc", value, self.real_type)
            result.value = self.with_lane(result.value, index, value)
        return self.splat(self.lane(result.value, 0)) if lanes == 1 else result.value

    def ceil_log2(self, x: Any) -> Symbol:
        """Rounds the exponent field up. Zero gives the lowest exponent, not -∞."""
        fraction = self.precision.bits - 1
        bits = self.convert("bitcast", x, self._bits_type) + (2**fraction - 1)
        field = Symbol(self, self.builder.lshr(*self._pair(bits, fraction)))
        field = self.convert("trunc", field, ir.VectorType(_INT32, self.width))
        return self.convert("sitofp", field - (self.precision.max_exponent - 1), self.vector_type)

    def power_of_two(self, exponent: Any) -> Symbol:
        """For whole exponents whose power is a normal number."""
        field = self.convert("fptosi", exponent, ir.VectorType(_INT32, self.width))
        field = self.convert("zext", field + (self.precision.max_exponent - 1), self._bits_type)
        return self.convert("bitcast", field * 2 ** (self.precision.bits - 1), self.vector_type)
