"""What a processor must offer for a kernel to be written for it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from operator import attrgetter, invert
from typing import Any, Protocol, TypeAlias

from ..._schemes.ladder import Precision
from .symbols import Complex, Symbol, parts_of

# A row, and a column or the several that a target holds in one vector.
Cell: TypeAlias = tuple[Any, Any]
Combine: TypeAlias = Callable[[Symbol, Symbol], Symbol]
# The entry of a matrix in each cell, which may be worked out on the spot.
Operand: TypeAlias = Any


class Storage(Protocol):
    """A matrix, indexed by cells; or a column, indexed by rows."""

    def __getitem__(self, index: Any) -> Any: ...
    def __setitem__(self, index: Any, value: Any) -> None: ...


class Variable(Protocol):
    value: Any


def _real_function(name: str) -> Callable[[Target, Any], Symbol]:
    return lambda target, x: target.call(name, x)


class Target(ABC):
    """Writes code that works on one matrix, or on several in step."""

    precision: Precision
    parts: int  # 2 for complex numbers
    limit: Symbol  # of valid norms
    in_step: bool  # whether several matrices share the branches and the loops
    # Of the pass in hand: "n" or "m" for its rows, for any terms of a product, and for its columns.
    # A target may leave out the padding of a thin matrix, if it then never uses it.
    shape: tuple[str, ...] = ("n", "n")
    stores_factors = False  # whether a product takes its operands from storage alone

    select: Callable[[Symbol, Any, Any], Symbol]
    constant: Callable[[float], Symbol]
    ceil_log2: Callable[[Any], Symbol]
    power_of_two: Callable[[Any], Symbol]
    variable: Callable[[Any], Variable]
    # These three go by whether the condition holds for any matrix in hand.
    when: Callable[[Symbol], AbstractContextManager[None]]
    repeat_while: Callable[[Callable[[], Symbol]], AbstractContextManager[None]]

    @abstractmethod
    def either(self, condition: Symbol) -> Iterator[bool]: ...

    @abstractmethod
    def call(self, function: str, x: Any) -> Symbol:
        """fabs, sqrt, ceil, exp, expm1, sin or cos, of a real number."""

    @abstractmethod
    def maximum(self, x: Any, y: Any) -> Symbol:
        """Of sizes; NaN if either is."""

    def setting(self, index: int) -> Symbol:
        raise NotImplementedError

    # Loops over a matrix. The Python loop around each may run only once.

    @abstractmethod
    def rows(self) -> Iterable[Any]: ...

    @abstractmethod
    def columns(self) -> Iterable[Any]: ...

    def cells(self, anonymous: bool = False) -> Iterable[Cell]:
        """`anonymous` ones serve only to index matrices."""
        return ((i, j) for i in self.rows() for j in self.columns())

    def diagonal_cells(self) -> Iterable[Cell]:
        return ((i, i) for i in self.rows())

    def down_columns(self, is_matrix: bool) -> Iterable[tuple[Any, Iterable[Any]]]:
        """For a reduction: each column of a matrix, or None for a lone column, with its rows."""
        return ((j, self.rows()) for j in (self.columns() if is_matrix else [None]))

    def along_rows(self) -> Iterable[Any]:
        """The rows of a matrix, for a reduction of each over `columns()`."""
        return self.rows()

    @abstractmethod
    def on_diagonal(self, cell: Cell) -> Any: ...

    def is_below(self, cell: Cell) -> Any:
        """Whether it is under the diagonal."""
        return cell[0] > cell[1]

    def in_row(self, i: Any, value: Any, filler: float) -> Any:
        """The value, but the filler where the row is only padding."""
        return value

    def in_column(self, j: Any, value: Any, filler: float) -> Any:
        return value

    def across(self, value: Symbol, combine: Combine) -> Symbol:
        """Completes a reduction over `columns()`, where lanes or threads share a row."""
        return value

    def down(self, value: Symbol, combine: Combine) -> Symbol:
        """Completes one over `rows()`."""
        return value

    # Storage, and whole matrices.

    @abstractmethod
    def storage(self, is_matrix: bool) -> Storage: ...

    def move(self, to: Any, source: Any, is_matrix: bool) -> None:
        """The source may be left with anything."""
        for index in self.cells() if is_matrix else self.rows():
            to[index] = source[index]

    def diagonal(self, matrix: Any, i: Any) -> Any:
        return matrix[i, i]

    def as_row(self, column: Any) -> Any:
        """Its numbers as they are now, indexed by `columns()`."""
        return column

    @abstractmethod
    def multiply_add(self, out: Any, left: Operand, right: Operand, plus: Operand | None) -> None:
        """out = left @ right + plus, where `out` is none of the others."""

    def solve(self, a: Any, b: Any) -> None:
        """B ← A⁻¹ B. It may destroy A."""
        raise NotImplementedError

    def adjoint(self, out: Any, x: Any) -> None:
        """Into other storage."""
        for i, j in self.cells():
            out[i, j] = self.conj(x[j, i])

    def lift(self, wanted: Symbol, matrices: list[Any]) -> Any:
        """May multiply these by a power of two, which it returns and which products then keep.

        That is for a processor that is slow on subnormal numbers. It can then flush them, since
        they stand for less than the least subnormal number.
        """
        return 1.0

    def lower(self, matrices: list[Any]) -> None:  # noqa: B027
        """Undoes `lift`."""

    # The language's operations on single entries.

    def where(self, condition: Any, yes: Any, no: Any) -> Any:
        if isinstance(condition, bool):
            return yes if condition else no
        if not (isinstance(yes, Complex) or isinstance(no, Complex)):
            return self.select(condition, yes, no)
        pairs = zip(parts_of(yes, 2), parts_of(no, 2), strict=True)
        return Complex(*(self.select(condition, *pair) for pair in pairs))

    def minimum(self, x: Any, y: Any) -> Symbol:
        """`y` if `x` is NaN."""
        return self.select(x < y, x, y)

    def clip(self, x: Any, low: float, high: float) -> Symbol:
        x = self.select(x < low, low, x)
        return x if high == float("inf") else self.select(x > high, high, x)

    def conj(self, x: Any) -> Any:
        return Complex(x.real, -x.imag) if isinstance(x, Complex) else x

    def abs(self, x: Any) -> Any:
        return absolute(self, x)

    ceil, sqrt = map(_real_function, ("ceil", "sqrt"))
    exp, expm1, sin, cos = map(_real_function, ("exp", "expm1", "sin", "cos"))
    real, imag = staticmethod(attrgetter("real")), staticmethod(attrgetter("imag"))
    complex, equal, logical_not = Complex, staticmethod(Symbol.equals), staticmethod(invert)


def absolute(writer: Any, x: Any) -> Any:
    """For any writer that can `select` and `call`."""
    if not isinstance(x, Complex):
        return writer.call("fabs", x)
    # Squaring the parts themselves could overflow or underflow.
    a, b = absolute(writer, x.real), absolute(writer, x.imag)
    large, small = writer.select(a > b, a, b), writer.select(a > b, b, a)
    ratio = small / writer.select(large > 0.0, large, 1.0)
    return large * writer.call("sqrt", 1.0 + ratio * ratio)
