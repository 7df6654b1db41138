"""Symbols with Python's operators: running a function on them writes its code."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol


class Writer(Protocol):
    def operate(self, operator: str, left: Any, right: Any) -> Symbol:
        """Writes one operation. Either side may be a Python number."""


def _operator(name: str, *, reflected: bool = False) -> Callable[[Symbol, Any], Any]:
    def method(self: Symbol, other: Any) -> Any:
        if isinstance(other, Complex):
            return NotImplemented
        return self.writer.operate(name, *((other, self) if reflected else (self, other)))

    return method


class Symbol:
    """A number or truth value of the kernel being written: one for each matrix in hand."""

    def __init__(self, writer: Writer, code: Any) -> None:
        self.writer, self.code = writer, code

    __add__, __radd__ = _operator("+"), _operator("+", reflected=True)
    __sub__, __rsub__ = _operator("-"), _operator("-", reflected=True)
    __mul__, __rmul__ = _operator("*"), _operator("*", reflected=True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", reflected=True)
    __lt__, __le__ = _operator("<"), _operator("<=")
    __gt__, __ge__ = _operator(">"), _operator(">=")
    __and__, __or__ = _operator("&"), _operator("|")
    equals = _operator("==")

    def __neg__(self) -> Any:
        return self * -1

    def __invert__(self) -> Any:
        return self.writer.operate("^", self, True)

    def __bool__(self) -> bool:
        raise TypeError("a symbol has no value while its kernel is being written")


class Complex:
    def __init__(self, real: Any, imag: Any) -> None:
        self.real, self.imag = real, imag

    def __add__(self, other: Any) -> Complex:
        if isinstance(other, Complex):
            return Complex(self.real + other.real, self.imag + other.imag)
        return Complex(self.real + other, self.imag)

    def __mul__(self, other: Any) -> Complex:
        if isinstance(other, Complex):
            return Complex(
                self.real * other.real - self.imag * other.imag,
                self.real * other.imag + self.imag * other.real,
            )
        return Complex(self.real * other, self.imag * other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Complex:
        return self * -1

    def __sub__(self, other: Any) -> Complex:
        return self + -other

    def __rsub__(self, other: Any) -> Complex:
        return -self + other

    def __truediv__(self, real: Any) -> Complex:
        return Complex(self.real / real, self.imag / real)


def parts_of(number: Any, count: int) -> list[Any]:
    """The real part, and the imaginary one if `count` is 2."""
    return [number.real, number.imag] if isinstance(number, Complex) else [number, 0.0][:count]


def from_parts(parts: list[Any]) -> Any:
    return Complex(*parts) if len(parts) == 2 else parts[0]
