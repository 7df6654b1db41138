"""Symbols written as LLVM code: integers, and vectors of real numbers as wide as the machine's."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import ir

from ..._schemes.ladder import Precision
from ..symbols import Symbol, from_parts, parts_of
from .layout import ENTRY, PREFIX

INT64 = ir.IntType(64)
ADDRESS = ir.IntType(8).as_pointer()
BYTE, INT32, DOUBLE = ir.IntType(8), ir.IntType(32), ir.DoubleType()

_WHOLE = {"+": "add", "-": "sub", "*": "mul", "&": "and_", "|": "or_", "^": "xor"}
_REAL = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}


def _new_function(module: Any, name: str, result: Any, arguments: Sequence[Any]) -> Any:
    function = ir.Function(module, ir.FunctionType(result, arguments), name)
    function.attributes.add("nounwind")
    # Else LLVM turns loops into calls of the C library. llvmlite does not know this attribute.
    set.add(function.attributes, '"no-builtins"')
    return function


class _VolatileStore(ir.StoreInstr):
    """Else LLVM makes store(select(c, x, load(p)), p) a masked store, which is slow on Zen 3."""

    def descr(self, text: list[str]) -> None:
        super().descr(text)
        text[-1] = text[-1].replace("store", "store volatile", 1)


class Variable:
    def __init__(self, writer: Writer, kind: Any) -> None:
        self._writer, self._type, self.slot = writer, kind, writer.allocate(kind)

    @property
    def value(self) -> Any:
        return Symbol(self._writer, self._writer.builder.load(self.slot))

    @value.setter
    def value(self, value: Any) -> None:
        self._writer.builder.store(self._writer.code(value, self._type), self.slot)


class Writer:
    """Writes into one function. Python ints become 64-bit integers, and floats become vectors."""

    def __init__(self, function: Any, precision: Precision, vector_bytes: int) -> None:
        self.precision, self.vector_bytes = precision, vector_bytes
        self._first, self.builder = (ir.IRBuilder(function.append_basic_block()) for _ in range(2))
        self._first.position_before(self._first.branch(self.builder.block))
        self.itemsize = precision.itemsize
        self.width = vector_bytes // self.itemsize
        self.real_type = ir.FloatType() if self.itemsize == 4 else ir.DoubleType()
        self.vector_type = ir.VectorType(self.real_type, self.width)
        self._bits_type = ir.VectorType(ir.IntType(8 * self.itemsize), self.width)

    def define(self, name: str, result: Any, arguments: Sequence[Any]) -> Any:
        """A function of this module that is never inlined, to keep compilation short."""
        function = _new_function(self.builder.module, name, result, arguments)
        function.linkage = "internal"
        function.attributes.add("noinline")
        return function

    @staticmethod
    def at_start(function: Any, precision: Precision, size: int) -> tuple[Writer, list[Symbol]]:
        writer = Writer(function, precision, size)
        return writer, [Symbol(writer, argument) for argument in function.args]

    @staticmethod
    def at_entry(triple: str, precision: Precision, size: int) -> tuple[Writer, list[Symbol]]:
        """Of a new module, whose kernel takes two addresses and returns a flag."""
        module = ir.Module()
        module.triple = triple
        function = _new_function(module, ENTRY, INT32, [ADDRESS, ADDRESS])
        return Writer.at_start(function, precision, size)

    def read_fields(
        self, args: Symbol, names: Sequence[str], whole: Container[str]
    ) -> dict[str, Any]:
        """The fields at this address, by name. Those that are not `whole` numbers are addresses."""
        return {
            name: self.load(args + 8 * k, INT64 if name in whole else ADDRESS)
            for k, name in enumerate(names)
        }

    def inside(self, function: Any) -> tuple[Writer, list[Symbol]]:
        return Writer.at_start(function, self.precision, self.vector_bytes)

    def external(self, name: str, result: Any, *arguments: Any) -> Symbol:
        """Calls an intrinsic, or a function that the loader binds."""
        module, codes = self.builder.module, [getattr(x, "code", x) for x in arguments]
        kind = ir.FunctionType(result, [x.type for x in codes])
        function = module.globals.get(name) or ir.Function(module, kind, name)
        return Symbol(self, self.builder.call(function, codes))

    def library(self, name: str, *fields: Any) -> Symbol:
        """A function of the C library, whose arguments and result are 64 bits wide."""
        return self.external(PREFIX + name, INT64, *map(self.code, fields))

    def at(self, integer: Symbol) -> Symbol:
        """As an address."""
        return self.convert("inttoptr", integer, ADDRESS)

    def allocate(self, kind: Any) -> Any:
        return self._first.alloca(kind)

    def constant(self, x: float) -> Symbol:
        return Symbol(self, self.code(x))

    def invoke(self, function: Any, *arguments: Any) -> Symbol:
        return Symbol(self, self.builder.call(function, [self.code(x) for x in arguments]))

    def code(self, x: Any, like: Any = None) -> Any:
        if isinstance(x, Symbol):
            return x.code
        if like is None:
            like = INT64 if isinstance(x, int) else self.vector_type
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

    def greatest(self, x: Any, y: Any) -> Symbol:
        return self.select(x > y, x, y)

    def quotient(self, size: Symbol, divisor: Any) -> Symbol:
        return Symbol(self, self.builder.udiv(*self._pair(size, divisor)))

    def remainder(self, size: Symbol, divisor: Any) -> Symbol:
        return Symbol(self, self.builder.urem(*self._pair(size, divisor)))

    def shifted(self, x: Any, places: Symbol) -> Symbol:
        return Symbol(self, self.builder.shl(*self._pair(x, places)))

    def variable(self, value: Any) -> Variable:
        variable = Variable(self, self.code(value).type)
        variable.value = value
        return variable

    def lasting_variable(self, integer: int) -> Variable:
        """One that starts with this value as the function does, wherever it is asked for."""
        variable = Variable(self, INT64)
        self._first.store(self.code(integer), variable.slot)
        return variable

    def any(self, condition: Symbol) -> Symbol:
        if not isinstance(condition.code.type, ir.VectorType):
            return condition
        return ~self.packed(condition).equals(0)

    def packed(self, condition: Symbol) -> Symbol:
        """A bit for each lane."""
        return self.convert("bitcast", condition, ir.IntType(condition.code.type.count))

    def buffer(self, size: int) -> Symbol:
        """The address of so many bytes on the stack."""
        slot = self.allocate(ir.ArrayType(self.vector_type, -(-size // self.vector_bytes)))
        return self.convert("bitcast", Symbol(self, slot), ADDRESS)

    @contextmanager
    def when(self, condition: Symbol) -> Iterator[None]:
        with self.builder.if_then(self.any(condition).code):
            yield

    def either(self, condition: Symbol) -> Iterator[bool]:
        """A block for where it holds, and one for where it does not."""
        with self.builder.if_else(condition.code) as blocks:
            for holds, block in zip((True, False), blocks, strict=True):
                with block:
                    yield holds

    @contextmanager
    def repeat_while(self, condition: Callable[[], Symbol]) -> Iterator[None]:
        with self.when(condition()), self.loop(condition):
            yield

    def count(self, start: Any, stop: Any, step: Any = 1) -> Iterator[Symbol]:
        """A loop over a range that is not empty; the Python loop around it runs once."""
        index = self.variable(start)
        with self.loop(lambda: index.value < stop):
            current = index.value
            yield current
            index.value = current + step

    @contextmanager
    def loop(self, again: Callable[[], Symbol]) -> Iterator[None]:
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
        store = self.builder.store(code, self._pointer(address, code.type), align=1)
        store.__class__ = _VolatileStore  # llvmlite has no option for it

    def load_numbers(self, array: Symbol, index: Any, parts: int) -> Any:
        """A vector of real or complex numbers, from this one on."""
        kind = ir.VectorType(self.real_type, parts * self.width)
        return from_parts(self.separate(self.load(array + index * (parts * self.itemsize), kind)))

    def store_numbers(self, array: Symbol, index: Any, parts: int, value: Any) -> None:
        real, *imag = parts_of(value, parts)
        lanes = [k // parts + k % parts * self.width for k in range(parts * self.width)]
        place = array + index * (parts * self.itemsize)
        self.store(place, self.shuffle(real, imag[0] if imag else real, lanes))

    def prefetch(self, address: Symbol) -> None:
        """Harmless at any address."""
        reading, second_level, data = map(INT32, (0, 2, 1))
        self.external("llvm.prefetch.p0", ir.VoidType(), address, reading, second_level, data)

    def load_atomically(self, address: Symbol) -> Symbol:
        return Symbol(self, self.builder.load_atomic(self._pointer(address, INT64), "monotonic", 8))

    def add_atomically(self, address: Symbol, amount: Any) -> Symbol:
        pointer = self._pointer(address, INT64)
        return Symbol(self, self.builder.atomic_rmw("add", pointer, self.code(amount), "acq_rel"))

    def exchange(self, address: Symbol, integer: Any) -> Symbol:
        pointer = self._pointer(address, INT64)
        return Symbol(self, self.builder.atomic_rmw("xchg", pointer, self.code(integer), "acq_rel"))

    def convert(self, instruction: str, x: Symbol, kind: Any) -> Symbol:
        return Symbol(self, getattr(self.builder, instruction)(x.code, kind))

    def shuffle(self, x: Any, y: Any, lanes: Sequence[int]) -> Symbol:
        mask = ir.Constant(ir.VectorType(INT32, len(lanes)), list(lanes))
        return Symbol(self, self.builder.shuffle_vector(self.code(x), self.code(y), mask))

    def join(self, pieces: list[Symbol]) -> Symbol:
        while len(pieces) > 1:
            lanes, pairs = (
                range(2 * pieces[0].code.type.count),
                zip(pieces[::2], pieces[1::2], strict=True),
            )
            pieces = [self.shuffle(x, y, lanes) for x, y in pairs]
        return pieces[0]

    def separate(self, x: Symbol) -> list[Symbol]:
        """The real and any imaginary parts of numbers that lie as in an array."""
        step = x.code.type.count // self.width
        return [self.shuffle(x, x, range(k, step * self.width, step)) for k in range(step)]

    def lane(self, x: Any, index: Any) -> Symbol:
        return Symbol(self, self.builder.extract_element(self.code(x), self.code(index)))

    def with_lane(self, x: Any, index: Any, real: Symbol) -> Symbol:
        return Symbol(self, self.builder.insert_element(self.code(x), real.code, self.code(index)))

    def splat(self, number: Symbol, count: int = 0) -> Symbol:
        one = self.convert("bitcast", number, ir.VectorType(number.code.type, 1))
        return self.shuffle(one, one, [0] * (count or self.width))

    def as_real(self, integer: Symbol) -> Symbol:
        return self.splat(self.convert("sitofp", integer, self.real_type))

    def lane_numbers(self) -> Symbol:
        return Symbol(self, ir.Constant(self.vector_type, [*map(float, range(self.width))]))

    def load_splat(self, address: Symbol) -> Symbol:
        return self.splat(self.load(address, self.real_type))

    def call(self, function: str, x: Any, lanes: int = 1) -> Symbol:
        """A function of the C library, on the first `lanes` lanes at least."""
        if function == "rint":
            # For small numbers. Old processors have no instruction for it.
            large = 1.5 * 2.0 ** (self.precision.bits - 1)
            return x + large - large
        if function == "ceil":
            nearest = self.call("rint", x)
            return self.select(nearest < x, nearest + 1.0, nearest)
        if function in ("fabs", "sqrt"):
            name = f"llvm.{function}.v{self.width}f{8 * self.itemsize}"
            return self.external(name, self.vector_type, self.code(x))
        result = self.variable(x)
        for index in self.count(0, lanes):
            wide = self.convert("fpext", self.lane(x, index), DOUBLE)
            value = self.external(PREFIX + function, DOUBLE, wide)
            value = self.convert("fptrunc", value, self.real_type)
            result.value = self.with_lane(result.value, index, value)
        return self.splat(self.lane(result.value, 0)) if lanes == 1 else result.value

    def larger(self, x: Symbol, y: Symbol) -> Symbol:
        """Sizes are in the order of their bits, with NaN last."""
        bits = (self.convert("bitcast", size, self._bits_type) for size in (x, y))
        name = f"llvm.umax.v{self.width}i{8 * self.itemsize}"
        return self.convert(
            "bitcast", self.external(name, self._bits_type, *bits), self.vector_type
        )

    def tainted(self, taint: Symbol, x: Any) -> Symbol:
        """A taint starts as zero, and is NaN once it has met a number that is not finite."""
        old, new = (self.convert("bitcast", y, self._bits_type) for y in (taint, x - x))
        return self.convert("bitcast", old | new, self.vector_type)

    def ceil_log2(self, x: Any) -> Symbol:
        """Rounds the exponent field up. Zero gives the lowest exponent, not -∞."""
        fraction = self.precision.bits - 1
        bits = self.convert("bitcast", x, self._bits_type) + (2**fraction - 1)
        biased = Symbol(self, self.builder.lshr(*self._pair(bits, fraction)))
        biased = self.convert("trunc", biased, ir.VectorType(INT32, self.width))
        return self.convert("sitofp", biased - (self.precision.max_exponent - 1), self.vector_type)

    def power_of_two(self, exponent: Any) -> Symbol:
        """For whole exponents whose power is a normal number."""
        biased = self.convert("fptosi", exponent, ir.VectorType(INT32, self.width))
        biased = self.convert("zext", biased + (self.precision.max_exponent - 1), self._bits_type)
        return self.convert("bitcast", biased * 2 ** (self.precision.bits - 1), self.vector_type)

    def mode(self) -> Symbol:
        """An x86 processor's floating-point mode."""
        slot = self.allocate(INT32)
        self.external("llvm.x86.sse.stmxcsr", ir.VoidType(), self.builder.bitcast(slot, ADDRESS))
        return Symbol(self, self.builder.load(slot))

    def set_mode(self, mode: Symbol) -> None:
        self.builder.store(mode.code, slot := self.allocate(INT32))
        self.external("llvm.x86.sse.ldmxcsr", ir.VoidType(), self.builder.bitcast(slot, ADDRESS))

    def lowered(self, x: Symbol, lift: float) -> Symbol:
        """x / lift, with no operation that has a subnormal result."""
        least, sign = self.precision.least_normal * lift, 2 ** (8 * self.itemsize - 1)
        size = self.call("fabs", x, 0)
        bits, over, base = (
            self.convert("bitcast", y, self._bits_type)
            for y in (x, size + least, self.constant(least))
        )
        subnormal = self.convert("bitcast", (over - base) | (bits & -sign), self.vector_type)
        return self.select(size < least, subnormal, x * (1 / lift))
