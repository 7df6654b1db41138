"""The language of programs: the Array API's spelling, and the few operations that it lacks.

A program is a Python function `(xp, *operands, **options)` that is written for one matrix. An
`Eager` xp computes each operation at once, and a `Tracer` writes it down for the engines.

Only matrices carry derivatives. A number or a vector that is measured from one, such as its norm,
is a parameter of the method, and the result must not depend on it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar, overload

from .._schemes.ladder import Precision
from .status import Status
from .trace import Kind, Shape


class Context(NamedTuple):
    """What is known of a call before its data are seen."""

    precision: Precision
    is_complex: bool
    n: int
    # A bound on every norm that fixes the work, because no branch can look at the data.
    bound: float = math.inf
    # Whether a derivative will be taken, whose entries may need more work than the value's.
    differentiated: bool = False
    # Whether a `setting` is data of the kernel, and not a constant in it.
    has_settings: bool = False
    # Whether the engine has a remedy for `underflowing` products.
    lifts: bool = False
    # Whether every operand and output is held as an n × n matrix, padded with zeros.
    pads: bool = False
    # Whether this is the last run for a flagged matrix. It then looks for a null space, and does
    # not check for cancellation.
    is_last_resort: bool = False
    # The bits of the caller's dtype, if the run has a higher precision. Else zero.
    data_bits: int = 0
    # For a run in double-double, the bits that each slice of a factor spares. Else zero.
    spare_bits: int = 0
    # Whether this is the trace that such a run is made from.
    will_widen: bool = False


class Condition(Protocol):
    """A truth value, or one for each entry. Only `xp` may read it, never `if`."""

    def __and__(self, other: Any, /) -> Condition: ...
    def __rand__(self, other: Any, /) -> Condition: ...
    def __or__(self, other: Any, /) -> Condition: ...
    def __ror__(self, other: Any, /) -> Condition: ...


class _Number(Protocol):
    def __add__(self, other: Scalar, /) -> Scalar: ...
    def __neg__(self) -> Scalar: ...
    def __lt__(self, other: Scalar, /) -> Condition: ...

    __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = __add__  # type: ignore[misc]
    __gt__ = __le__ = __ge__ = __lt__  # type: ignore[misc]


class Matrix(Protocol):
    """A two-dimensional array. All operators but `@` act entry by entry, with broadcasting."""

    def __add__(self, other: Matrix | Scalar, /) -> Matrix: ...
    def __matmul__(self, other: Matrix, /) -> Matrix: ...
    def __neg__(self) -> Matrix: ...
    def __lt__(self, other: Matrix | Scalar, /) -> Condition: ...

    __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __add__  # type: ignore[misc]
    __gt__ = __lt__  # type: ignore[misc]


Scalar: TypeAlias = _Number | float
Column: TypeAlias = Matrix  # of shape n × 1
Steps: TypeAlias = Any  # a matrix or a column for each step of a fold, or None
Entries = TypeVar("Entries", Scalar, Matrix)
State = TypeVar("State")  # a value, or any nest of tuples and lists of values and None


class Xp(Protocol):
    """The operations that a program may use. `n`, `precision` and `bound` are the context's."""

    context: Context
    n: int
    precision: Precision
    bound: float
    data_bits: int  # of the caller's dtype

    # What a program is given, and what it reports.

    def setting(self, number: float) -> Scalar:
        """A number that depends on n or an option, so that one kernel handles all its values."""

    def limit(self) -> Scalar:
        """The largest norm that the caller allows."""

    def flag(self, condition: Condition, status: Status) -> None:
        """Give the matrix `status` if `condition` holds. No loop may flag."""

    def nested_program(self, **facts: Any) -> Xp:
        """An xp for calling another program. It ignores `INVALID`; `facts` change its context."""

    def kind_of(self, x: Matrix | Scalar) -> Kind: ...
    def is_matrix(self, x: Matrix | Scalar) -> bool:
        """Whether `x` is neither a number nor a column."""

    def is_complex(self, x: Matrix | Scalar) -> bool:
        return self.kind_of(x) == Kind.COMPLEX

    # Entry by entry, with broadcasting.

    def abs(self, x: Entries, /) -> Entries: ...
    def sqrt(self, x: Entries, /) -> Entries: ...
    def exp(self, x: Entries, /) -> Entries: ...
    def expm1(self, x: Entries, /) -> Entries: ...
    def sin(self, x: Entries, /) -> Entries: ...
    def cos(self, x: Entries, /) -> Entries: ...
    def ceil(self, x: Entries, /) -> Entries: ...
    def real(self, x: Entries, /) -> Entries: ...
    def imag(self, x: Entries, /) -> Entries: ...
    def conj(self, x: Entries, /) -> Entries: ...
    def complex(self, real: Entries, imag: Entries, /) -> Entries: ...
    def multiply(self, x: Matrix | Scalar, y: Matrix | Scalar, /) -> Matrix: ...
    def equal(self, x: Scalar, y: Scalar, /) -> Condition: ...
    def logical_not(self, x: Condition, /) -> Condition: ...
    def clip(self, x: Entries, low: float, high: float, /) -> Entries: ...
    def minimum(self, x: Entries, y: Entries, /) -> Entries: ...
    def maximum(self, x: Entries, y: Entries, /) -> Entries:
        """The larger of `x` and `y`, which must not be negative."""

    def ceil_log2(self, x: Entries, /) -> Entries:
        """⌈log₂ x⌉. For x = 0 it is at most the lowest exponent."""

    def power_of_two(self, k: Entries, /) -> Entries:
        """2^k, for a whole k in the normal range."""

    @overload
    def where(self, condition: Condition, yes: Scalar, no: Scalar, /) -> Scalar: ...
    @overload
    def where(self, condition: Condition, yes: Matrix, no: Matrix | Scalar, /) -> Matrix: ...
    def broadcast_to(self, x: Matrix | Scalar, shape: Shape, kind: Kind = Kind.REAL) -> Matrix: ...
    def plus_diagonal(self, x: Matrix, values: Column | Scalar) -> Matrix:
        """X + diag(values)."""

    def below_diagonal(self, x: Matrix) -> Matrix:
        """The strictly lower triangle of X, with zeros elsewhere."""

    def corrected(self, x: Matrix, where: Condition, value: Matrix | Scalar) -> Matrix:
        """X with `value` in place of some entries that hold only errors. Its derivative is X's."""

    def rescaled(self, x: Matrix, factor: Scalar, direction: Scalar) -> Matrix:
        """X times `factor`. In a derivative, dX is multiplied by `direction` instead.

        A program must undo the difference later. It can so keep dX from underflowing.
        """

    # Whole matrices.

    def matmul(self, x: Matrix, y: Matrix) -> Matrix: ...
    def adjoint(self, x: Matrix) -> Matrix: ...
    def solve(self, a: Matrix, b: Matrix) -> Matrix:
        """A⁻¹ B, which is not finite if A is singular."""

    def multiply_add(self, x: Matrix, y: Matrix, plus: Matrix | None) -> Matrix:
        return x @ y if plus is None else x @ y + plus

    def hermitian_part(self, x: Matrix) -> Matrix:
        return 0.5 * x + 0.5 * self.adjoint(x)

    def new_basis(self) -> int:
        """A name for the matrices that several `weighted_sums` share, to keep them side by side."""

    def weighted_sums(
        self, basis: object, rows: Sequence[Sequence[float]], members: Sequence[Matrix]
    ) -> list[Matrix]:
        """Σ_k row[k] members[k] for up to three rows. They last until the basis's next sums."""

    # Measurements.

    def diagonal(self, x: Matrix) -> Column: ...
    def as_row(self, column: Column) -> Matrix: ...
    def any(self, flags: Condition) -> Condition: ...
    def norm(self, x: Matrix, /) -> Scalar:
        """The 1-norm."""

    def min(self, x: Column, /) -> Scalar: ...
    def min_off_diagonal(self, x: Matrix, /) -> Scalar:
        """The least entry off the diagonal of a real matrix, or ∞ if n = 1."""

    @overload
    def sum(self, x: Matrix) -> Scalar: ...
    @overload
    def sum(self, x: Matrix, axis: int) -> Column:
        """The sum of each row of a real matrix. `axis` must be -1."""

    @overload
    def max(self, sizes: Matrix) -> Scalar: ...
    @overload
    def max(self, sizes: Matrix, axis: int) -> Column:
        """The largest entry of each row. `axis` must be -1. In both forms none may be negative."""

    # Control.

    def branch(
        self, needed: Condition, then: Callable[[], State], otherwise: State | Callable[[], State]
    ) -> State:
        """`then()` if `needed`, else `otherwise`, which is a state or a function that gives one.

        An engine may take `then()` where it is not needed, so that must be right too.
        """

    def repeat(
        self, times: Scalar, step: Callable[[State], State], state: State, most: float = math.inf
    ) -> State:
        """Apply `step` so many `times`. `most` is a constant bound on that number."""

    def iterate(self, step: Callable[[State], State], state: State, most: Scalar) -> State:
        """Apply `step` while the first part of the state holds, at `most` so many times."""

    def fold(
        self,
        step: Callable[..., tuple[State, object]],
        state: State,
        *sequences: Steps,
        reverse: bool = False,
    ) -> tuple[State, Steps]:
        """`step(state, *items)` gives the next state and any outputs, which make new sequences."""

    def underflowing(
        self, likely: Condition, work: Callable[..., State], *matrices: Matrix
    ) -> State:
        """`work(*matrices)`, whose products are `likely` to fill with subnormal numbers.

        `work` takes no other matrix, and is linear in these but for its products.
        """


def leaves(state: Any) -> Iterator[Any]:
    if isinstance(state, (tuple, list)):
        for part in state:
            yield from leaves(part)
    elif state is not None:
        yield state


def rebuilt(model: Any, values: Iterator[Any]) -> Any:
    """A nest like `model`, of these leaves."""
    if not isinstance(model, (tuple, list)):
        return None if model is None else next(values)
    return getattr(model, "_make", type(model))([rebuilt(part, values) for part in model])
