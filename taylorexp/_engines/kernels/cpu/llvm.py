"""Symbols written as LLVM code: integers, and vectors of real numbers as wide as the machine's.

Every rounding is written out, each fused multiply-add too. So an optimiser can change no bit.
"""

from __future__ import annotations

from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from ...._schemes.ladder import Precision
from ..symbols import from_parts, parts_of
from .layout import ENTRY, PREFIX
from .text import (
    ADDRESS,
    DOUBLE,
    INT32,
    INT64,
    VOID,
    Function,
    Module,
    Value,
    lanes_of,
    literal,
    vector_of,
)

_WHOLE = {"+": "add", "-": "sub", "*": "mul", "&": "and", "|": "or", "^": "xor"}
_REAL = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}
_COMPARISONS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq"}


class Variable:
    def __init__(self, writer: Writer, kind: str) -> None:
        self._writer, self._type, self.slot = writer, kind, writer.allocate(kind)
        self._load = f"load {kind}, {self.slot}"

    @property
    def value(self) -> Any:
        return self._writer.remembered(self._type, self._load)

    @value.setter
    def value(self, value: Any) -> None:
        self._writer.function.body.append(
            f"store {self._writer.typed(value, self._type)}, {self.slot}"
        )
        self._writer.known.pop(self._load, None)


class Writer:
    """Writes into one function. Python ints become 64-bit integers, and floats become vectors."""

    def __init__(
        self, module: Module, function: Function, precision: Precision, vector_bytes: int
    ) -> None:
        self.module, self.function, self._lines = module, function, function.body
        self.precision, self.vector_bytes = precision, vector_bytes
        self.arguments = [Value(self, x, f"%a{k}") for k, x in enumerate(function.parameters)]
        # The value of each instruction of the current block that need not be repeated.
        self.known: dict[str, Value] = {}
        self._labels = 0
        self.itemsize = precision.itemsize
        self.width = vector_bytes // self.itemsize
        self.real_type = "float" if self.itemsize == 4 else DOUBLE
        self.vector_type = vector_of(self.real_type, self.width)
        self._bits_type = vector_of(f"i{8 * self.itemsize}", self.width)

    @staticmethod
    def at_entry(module: Module, precision: Precision, size: int) -> tuple[Writer, list[Value]]:
        """Of a kernel, which takes two addresses and returns a flag."""
        module.functions.append(function := Function(ENTRY, INT32, [ADDRESS] * 2, is_public=True))
        return (writer := Writer(module, function, precision, size)), writer.arguments

    def define(
        self, name: str, result: str, parameters: Sequence[str], is_public: bool = False
    ) -> tuple[Writer, list[Value]]:
        """The writer of another function of this module, and its arguments."""
        self.module.functions.append(function := Function(name, result, parameters, is_public))
        writer = Writer(self.module, function, self.precision, self.vector_bytes)
        return writer, writer.arguments

    def _emit(self, kind: str, instruction: str) -> Value:
        name = f"%v{len(self._lines)}"
        self._lines.append(instruction if kind == VOID else f"{name} = {instruction}")
        return Value(self, kind, name)

    def remembered(self, kind: str, instruction: str) -> Value:
        """Addresses repeat a great deal, and a build with no optimiser would keep each copy."""
        if (value := self.known.get(instruction)) is None:
            value = self.known[instruction] = self._emit(kind, instruction)
        return value

    def _label(self) -> str:
        self._labels += 1
        return f"b{self._labels}"

    def _end_block(self, terminator: str, following: str) -> None:
        self._lines.append(f"{terminator}\n{following}:")
        self.known.clear()

    def give(self, value: Any = None) -> None:
        """Return from the function."""
        result = self.function.result
        self._end_block(
            f"ret {VOID if value is None else self.typed(value, result)}", self._label()
        )

    def read_fields(self, args: Any, names: Sequence[str], whole: Container[str]) -> dict[str, Any]:
        """The fields at this address, by name. Those that are not `whole` numbers are addresses."""
        return {
            name: self.load(args + 8 * k, INT64 if name in whole else ADDRESS)
            for k, name in enumerate(names)
        }

    def invoke(self, function: Function, *arguments: Any) -> Value:
        return self.call_at(f"@{function.name}", function.result, *arguments)

    def call_at(self, address: str, result: str, *arguments: Any) -> Value:
        listed = ", ".join(str(self.typed(x)) for x in arguments)
        return self._emit(result, f"call {result} {address}({listed})")

    def external(self, name: str, result: str, *arguments: Any) -> Value:
        """Calls an intrinsic, or a function that the loader binds."""
        if name not in self.module.globals:
            kinds = ", ".join(self.typed(x).type for x in arguments)
            self.module.globals[name] = f"declare {result} @{name}({kinds})"
        return self.call_at(f"@{name}", result, *arguments)

    def library(self, name: str, *fields: Any) -> Value:
        """A function of the C library, whose arguments and result are 64 bits wide."""
        return self.external(PREFIX + name, INT64, *fields)

    def at(self, integer: Any) -> Value:
        """As an address."""
        return self.convert("inttoptr", integer, ADDRESS)

    def allocate(self, kind: str) -> Value:
        entry = self.function.entry
        entry.append(f"{(name := f'%s{len(entry)}')} = alloca {kind}")
        return Value(self, ADDRESS, name)

    def typed(self, x: Any, kind: str = "") -> Value:
        """A symbol as it is, or a Python number as a constant of this type."""
        if type(x) is Value:
            return x
        kind = kind or (INT64 if isinstance(x, int) else self.vector_type)
        return Value(self, kind, literal(x, kind))

    constant = typed

    def _pair(self, left: Any, right: Any) -> tuple[Value, Value]:
        x = self.typed(left, right.type if type(right) is Value else "")
        return x, self.typed(right, x.type)

    def _whole(self, instruction: str, left: Any, right: Any) -> Value:
        x, y = self._pair(left, right)
        return self.remembered(x.type, f"{instruction} {x}, {y.code}")

    def operate(self, operator: str, left: Any, right: Any) -> Value:
        if type(left) is Value and left.type == ADDRESS:
            return self.remembered(ADDRESS, f"getelementptr i8, {left}, {self.typed(right)}")
        x, y = self._pair(left, right)
        count, element = lanes_of(x.type)
        is_whole = element[0] == "i"
        if relation := _COMPARISONS.get(operator):
            test = "fcmp o" if not is_whole else "icmp " if operator == "==" else "icmp s"
            kind = vector_of("i1", count) if count else "i1"
            return self._emit(kind, f"{test}{relation} {x}, {y.code}")
        if is_whole:
            return self.remembered(x.type, f"{_WHOLE[operator]} {x}, {y.code}")
        if operator in "+-" and self.module.has_fma and (x.factors or y.factors):
            return self._fused(x, self._negated(y) if operator == "-" else y)
        if operator == "*" and type(right) is not Value and right == -1:
            return self._negated(x)
        result = self._emit(x.type, f"{_REAL[operator]} {x}, {y.code}")
        result.factors = (x, y) if operator == "*" else None
        return result

    def _negated(self, x: Value) -> Value:
        result = self._emit(x.type, f"fneg {x}")
        result.factors = x.factors and (self._emit(x.type, f"fneg {x.factors[0]}"), x.factors[1])
        return result

    def _fused(self, x: Value, y: Value) -> Value:
        """x + y, with no rounding of the first of them that is a product."""
        factors, addend = (x.factors, y) if x.factors else (y.factors or (), x)
        count, _ = lanes_of(x.type)
        name = f"llvm.fma.{f'v{count}' if count else ''}f{8 * self.itemsize}"
        return self.external(name, x.type, *factors, addend)

    def select(self, condition: Any, yes: Any, no: Any) -> Value:
        x, y = self._pair(yes, no)
        return self._emit(x.type, f"select {condition}, {x}, {y}")

    def least(self, x: Any, y: Any) -> Value:
        return self.select(x < y, x, y)

    def greatest(self, x: Any, y: Any) -> Value:
        return self.select(x > y, x, y)

    def quotient(self, size: Any, divisor: Any) -> Value:
        return self._whole("udiv", size, divisor)

    def remainder(self, size: Any, divisor: Any) -> Value:
        return self._whole("urem", size, divisor)

    def shifted(self, x: Any, places: Any) -> Value:
        return self._whole("shl", x, places)

    def variable(self, value: Any) -> Variable:
        variable = Variable(self, self.typed(value).type)
        variable.value = value
        return variable

    def lasting_variable(self, integer: int) -> Variable:
        """One that starts with this value as the function does, wherever it is asked for."""
        variable = Variable(self, INT64)
        self.function.entry.append(f"store {self.typed(integer)}, {variable.slot}")
        return variable

    def any(self, condition: Any) -> Any:
        return ~self.packed(condition).equals(0) if lanes_of(condition.type)[0] else condition

    def packed(self, condition: Any) -> Value:
        """A bit for each lane."""
        return self.convert("bitcast", condition, f"i{lanes_of(condition.type)[0]}")

    def buffer(self, size: int) -> Value:
        """The address of so many bytes on the stack."""
        return self.allocate(f"[{-(-size // self.vector_bytes)} x {self.vector_type}]")

    @contextmanager
    def when(self, condition: Any) -> Iterator[None]:
        then, after = self._label(), self._label()
        self._end_block(f"br {self.any(condition)}, label %{then}, label %{after}", then)
        yield
        self._end_block(f"br label %{after}", after)

    def either(self, condition: Any) -> Iterator[bool]:
        """A block for where it holds, and one for where it does not."""
        then, otherwise, after = self._label(), self._label(), self._label()
        self._end_block(f"br {condition}, label %{then}, label %{otherwise}", then)
        yield True
        self._end_block(f"br label %{after}", otherwise)
        yield False
        self._end_block(f"br label %{after}", after)

    @contextmanager
    def repeat_while(self, condition: Callable[[], Any]) -> Iterator[None]:
        with self.when(condition()), self.loop(condition):
            yield

    def count(self, start: Any, stop: Any, step: Any = 1) -> Iterator[Value]:
        """A loop over a range that is not empty; the Python loop around it runs once."""
        index = self.variable(start)
        with self.loop(lambda: index.value < stop):
            current = index.value
            yield current
            index.value = current + step

    @contextmanager
    def loop(self, again: Callable[[], Any]) -> Iterator[None]:
        body, after = self._label(), self._label()
        self._end_block(f"br label %{body}", body)
        yield
        latch = f"br {self.any(again())}, label %{body}, label %{after}, {self.module.new_loop()}"
        self._end_block(latch, after)

    def load(self, address: Any, kind: str = "") -> Value:
        kind = kind or self.vector_type
        return self._emit(kind, f"load {kind}, {address}, align 1")

    def store(self, address: Any, value: Any) -> None:
        """Volatile, or LLVM makes store(select(c, x, load(p)), p) a masked store, slow on Zen 3."""
        self._emit(VOID, f"store volatile {self.typed(value)}, {address}, align 1")

    def load_numbers(self, array: Any, index: Any, parts: int) -> Any:
        """A vector of real or complex numbers, from this one on."""
        kind = vector_of(self.real_type, parts * self.width)
        return from_parts(self.separate(self.load(array + index * (parts * self.itemsize), kind)))

    def store_numbers(self, array: Any, index: Any, parts: int, value: Any) -> None:
        real, *imag = parts_of(value, parts)
        lanes = [k // parts + k % parts * self.width for k in range(parts * self.width)]
        place = array + index * (parts * self.itemsize)
        self.store(place, self.shuffle(real, imag[0] if imag else real, lanes))

    def prefetch(self, address: Any) -> None:
        """Harmless at any address."""
        reading, second_level, data = (self.typed(x, INT32) for x in (0, 2, 1))
        self.external("llvm.prefetch.p0", VOID, address, reading, second_level, data)

    def load_atomically(self, address: Any) -> Value:
        return self._emit(INT64, f"load atomic i64, {address} monotonic, align 8")

    def add_atomically(self, address: Any, amount: Any) -> Value:
        return self._emit(INT64, f"atomicrmw add {address}, {self.typed(amount)} acq_rel")

    def or_atomically(self, address: Any, bits: Any) -> Value:
        return self._emit(INT64, f"atomicrmw or {address}, {bits} monotonic")

    def exchange(self, address: Any, integer: Any) -> Value:
        return self._emit(INT64, f"atomicrmw xchg {address}, {self.typed(integer)} acq_rel")

    def convert(self, instruction: str, x: Any, kind: str) -> Value:
        return x if x.type == kind else self._emit(kind, f"{instruction} {x} to {kind}")

    def shuffle(self, x: Any, y: Any, lanes: Sequence[int]) -> Value:
        x, y, count = self.typed(x), self.typed(y), len(lanes)
        mask = f"{vector_of(INT32, count)} <{', '.join([f'i32 {k}' for k in lanes])}>"
        return self._emit(vector_of(lanes_of(x.type)[1], count), f"shufflevector {x}, {y}, {mask}")

    def join(self, pieces: list[Any]) -> Value:
        while len(pieces) > 1:
            lanes = range(2 * lanes_of(pieces[0].type)[0])
            pairs = zip(pieces[::2], pieces[1::2], strict=True)
            pieces = [self.shuffle(x, y, lanes) for x, y in pairs]
        return pieces[0]

    def separate(self, x: Any) -> list[Value]:
        """The real and any imaginary parts of numbers that lie as in an array."""
        step = lanes_of(x.type)[0] // self.width
        return [self.shuffle(x, x, range(k, step * self.width, step)) for k in range(step)]

    def lane(self, x: Any, index: Any) -> Value:
        x = self.typed(x)
        return self._emit(lanes_of(x.type)[1], f"extractelement {x}, {self.typed(index)}")

    def with_lane(self, x: Any, index: Any, real: Any) -> Value:
        x = self.typed(x)
        return self._emit(x.type, f"insertelement {x}, {real}, {self.typed(index)}")

    def splat(self, number: Any, count: int = 0) -> Value:
        one = self.convert("bitcast", number, vector_of(number.type, 1))
        return self.shuffle(one, one, [0] * (count or self.width))

    def as_real(self, integer: Any) -> Value:
        return self.splat(self.convert("sitofp", integer, self.real_type))

    def lane_numbers(self) -> Value:
        each = (str(self.typed(k, self.real_type)) for k in range(self.width))
        return Value(self, self.vector_type, f"<{', '.join(each)}>")

    def load_splat(self, address: Any) -> Value:
        return self.splat(self.load(address, self.real_type))

    def call(self, function: str, x: Any, lanes: int = 1) -> Value:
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
            return self.external(name, self.vector_type, x)
        result = self.variable(x)
        for index in self.count(0, lanes):
            wide = self.convert("fpext", self.lane(x, index), DOUBLE)
            value = self.external(PREFIX + function, DOUBLE, wide)
            value = self.convert("fptrunc", value, self.real_type)
            result.value = self.with_lane(result.value, index, value)
        return self.splat(self.lane(result.value, 0)) if lanes == 1 else result.value

    def larger(self, x: Any, y: Any) -> Value:
        """Sizes are in the order of their bits, with NaN last."""
        bits = (self.convert("bitcast", self.typed(size), self._bits_type) for size in (x, y))
        name = f"llvm.umax.v{self.width}i{8 * self.itemsize}"
        return self.convert(
            "bitcast", self.external(name, self._bits_type, *bits), self.vector_type
        )

    def tainted(self, taint: Any, x: Any) -> Value:
        """A taint starts as zero, and is NaN once it has met a number that is not finite."""
        old, new = (self.convert("bitcast", y, self._bits_type) for y in (taint, x - x))
        return self.convert("bitcast", old | new, self.vector_type)

    def ceil_log2(self, x: Any) -> Value:
        """Rounds the exponent field up. Zero gives the lowest exponent, not -∞."""
        fraction = self.precision.bits - 1
        bits = self.convert("bitcast", x, self._bits_type) + (2**fraction - 1)
        biased = self._whole("lshr", bits, fraction)
        biased = self.convert("trunc", biased, vector_of(INT32, self.width))
        return self.convert("sitofp", biased - (self.precision.max_exponent - 1), self.vector_type)

    def power_of_two(self, exponent: Any) -> Value:
        """For whole exponents whose power is a normal number."""
        biased = self.convert("fptosi", exponent, vector_of(INT32, self.width))
        biased = self.convert("zext", biased + (self.precision.max_exponent - 1), self._bits_type)
        return self.convert("bitcast", biased * 2 ** (self.precision.bits - 1), self.vector_type)

    def mode(self) -> Value:
        """An x86 processor's floating-point mode."""
        self.external("llvm.x86.sse.stmxcsr", VOID, slot := self.allocate(INT32))
        return self.load(slot, INT32)

    def set_mode(self, mode: Any) -> None:
        self.store(slot := self.allocate(INT32), mode)
        self.external("llvm.x86.sse.ldmxcsr", VOID, slot)

    def lowered(self, x: Any, lift: float) -> Value:
        """x / lift, with no operation that has a subnormal result."""
        least, sign = self.precision.least_normal * lift, 2 ** (8 * self.itemsize - 1)
        size = self.call("fabs", x, 0)
        bits, over, base = (
            self.convert("bitcast", y, self._bits_type)
            for y in (x, size + least, self.constant(least))
        )
        subnormal = self.convert("bitcast", (over - base) | (bits & -sign), self.vector_type)
        return self.select(size < least, subnormal, x * (1 / lift))
