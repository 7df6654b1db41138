"""What a target must offer for the kernel body to be written for it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from operator import attrgetter
from typing import Any, NamedTuple, Protocol

from .._schemes.ladder import Ladder, Precision
from .request import Function
from .symbols import Complex, Symbol, parts_of


class Variant(NamedTuple):
    function: Function
    precision: Precision
    parts: int  # 2 for complex numbers
    jet: int  # 2 with a derivative


class Matrix(Protocol):
    """Storage, indexed by a machine's `rows()` and `columns()`.

    A machine may hold several columns in one cell; `diagonal` always means single entries.
    """

    def __getitem__(self, cell: tuple[Any, Any]) -> Any: ...
    def __setitem__(self, cell: tuple[Any, Any], value: Any) -> None: ...
    def diagonal(self, i: Any) -> Any: ...
    def set_diagonal(self, i: Any, value: Any) -> None: ...


class Vector(Protocol):
    """One real number for each row."""

    def __getitem__(self, i: Any) -> Any: ...
    def __setitem__(self, i: Any, value: Any) -> None: ...


class Variable(Protocol):
    value: Any


class Settings(NamedTuple):
    """Numbers of the call, as symbols or constants."""

    limit: Any  # of valid norms
    identity: Any  # 1 to leave I out of the result, else 0
    n: Any
    square_above: Any  # the norm past which the scheme begins with a square
    theta: Any  # of the top scheme
    order: Any  # of the top scheme
    entrywise: Any  # 1 or 0
    reach: Any


def ladder_settings(ladder: Ladder, variant: Variant, n: int) -> list[float]:
    """The settings from `n` on."""
    top = ladder.thetas[-1], ladder.schemes[-1].order
    far = ladder.entrywise and n > 1, ladder.reach(n, variant.jet > 1)
    return [*map(float, (n, ladder.square_above, *top, *far))]


# A matrix, then its derivative if the variant has one.
Jet = list[Matrix]
Combine = Callable[[Symbol, Symbol], Symbol]


def _real_function(name: str) -> Callable[[Machine, Any], Symbol]:
    return lambda m, x: m.call(name, x)


class Machine(ABC):
    """Writes code that works on one matrix, or on several in step. It is its own `xp`."""

    variant: Variant
    settings: Settings
    select: Callable[[Symbol, Any, Any], Symbol]
    ceil_log2: Callable[[Any], Symbol]
    power_of_two: Callable[[Any], Symbol]
    variable: Callable[[Any], Variable]
    # A block that runs if the condition holds for any matrix in hand.
    when: Callable[[Symbol], AbstractContextManager[None]]
    repeat_while: Callable[[Callable[[], Symbol]], AbstractContextManager[None]]

    @property
    def xp(self) -> Any:
        return self

    @abstractmethod
    def call(self, function: str, x: Any) -> Symbol:
        """fabs, sqrt, rint, ceil, exp, expm1, sin or cos, of a real number."""

    @abstractmethod
    def rows(self) -> Iterable[Any]: ...

    @abstractmethod
    def columns(self) -> Iterable[Any]: ...

    @abstractmethod
    def off_diagonal(self, cell: tuple[Any, Any], value: Symbol) -> Symbol:
        """The value, but infinity or NaN on the diagonal and in any padding."""

    def across(self, value: Symbol, combine: Combine) -> Symbol:
        """Completes a reduction over `columns()`, where lanes or threads share a row."""
        return value

    def down(self, value: Symbol, combine: Combine) -> Symbol:
        """Completes one over `rows()`."""
        return value

    def overall(self, value: Symbol, combine: Combine) -> Symbol:
        return self.down(self.across(value, combine), combine)

    def in_row(self, i: Any, value: Symbol, filler: float) -> Symbol:
        """The filler for a row that is only padding."""
        return value

    @abstractmethod
    def by_columns(self, vector: Vector) -> Vector:
        """Its numbers as they are now, to be read by `columns()`."""

    @abstractmethod
    def jet(self, name: str) -> Jet:
        """Storage: "input" and "square", which `evaluate` starts from, "left" and "plus"."""

    @abstractmethod
    def vector(self, name: str) -> Vector:
        """Storage: "ones", and "scratch", which does not last past a product."""

    @abstractmethod
    def multiply(self, out: Jet, left: Jet, right: Jet, plus: Jet | None, members: range) -> None:
        """Sets the given members of out = left @ right + plus."""

    @abstractmethod
    def evaluate(self, norm: Symbol) -> Jet:
        """Runs the scheme for `norm` past its first square; "left" and "plus" do not last."""

    @abstractmethod
    def member(self, index: int) -> Jet:
        """Of the basis that `evaluate` has made: A, and then the result of each step."""

    def lift(self, wanted: Symbol, matrices: list[Matrix]) -> Any:
        """May multiply these by a power of two, which it returns and which products then keep.

        That is for a processor that is slow on subnormal numbers. It can then flush them, since
        they stand for less than the least subnormal number.
        """
        return 1.0

    def gradually(self) -> AbstractContextManager[None]:
        """A block in which nothing is flushed."""
        return nullcontext()

    def lower(self, matrices: list[Matrix]) -> None:  # noqa: B027
        """Undoes `lift`."""

    def doubling_rows(self) -> Iterable[tuple[Matrix, Symbol, Callable[[], Matrix]]]:
        """A loop over the ladder's `doubling`: the lowest term, its weight, and the sum."""
        raise NotImplementedError

    def first_doubled(self) -> tuple[Matrix, list[Symbol]]:
        """The lowest term of the first of those rows, and the ladder's `factors`."""
        raise NotImplementedError

    def where(self, condition: Symbol, yes: Any, no: Any) -> Any:
        if not (isinstance(yes, Complex) or isinstance(no, Complex)):
            return self.select(condition, yes, no)
        pairs = zip(parts_of(yes, 2), parts_of(no, 2), strict=True)
        return Complex(*(self.select(condition, *pair) for pair in pairs))

    def maximum(self, x: Symbol, y: Symbol) -> Symbol:
        """Of sizes; NaN if either is."""
        return self.select((y > x) | ~y.equals(y), y, x)

    def minimum(self, x: Symbol, y: Any) -> Symbol:
        """`y` if `x` is NaN."""
        return self.select(x < y, x, y)

    def zero_unless(self, condition: Symbol, finite: Any) -> Any:
        return self.where(condition, finite, 0.0)

    def clip(self, x: Any, low: float, high: float) -> Symbol:
        x = self.select(x < low, low, x)
        return x if high == float("inf") else self.select(x > high, high, x)

    ceil, sqrt = map(_real_function, ("ceil", "sqrt"))
    exp, expm1, sin, cos = map(_real_function, ("exp", "expm1", "sin", "cos"))
    real, imag = staticmethod(attrgetter("real")), staticmethod(attrgetter("imag"))

    def is_complex(self, x: Any) -> bool:
        return isinstance(x, Complex)

    def complex(self, real: Any, imag: Any) -> Complex:
        return Complex(real, imag)

    def abs(self, x: Any) -> Any:
        return absolute(self, x)


def absolute(m: Any, x: Any) -> Any:
    """In the words of anything that can `select` and `call`."""
    if not isinstance(x, Complex):
        return m.call("fabs", x)
    # Squaring the parts themselves could overflow or underflow.
    a, b = absolute(m, x.real), absolute(m, x.imag)
    large, small = m.select(a > b, a, b), m.select(a > b, b, a)
    ratio = small / m.select(large > 0.0, large, 1.0)
    return large * m.call("sqrt", 1.0 + ratio * ratio)
