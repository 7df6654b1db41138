"""The few operations that the portable engine is built from, in plain Array API terms.

A backend overrides those that its library does better. Matrices are stacks of shape (count, n, n).
"""

from __future__ import annotations

import builtins
import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, suppress
from typing import Any, TypeVar

import numpy as np

from ..._language.status import Status
from ..._schemes.ladder import DOUBLE, SINGLE, Precision
from ..._schemes.table import Row, terms
from ..request import Array, Outcome, Run, UnreadableError

State = TypeVar("State")
# More doublings than any input needs: a bound for a count that cannot be read.
ANY_NUMBER = 13**3


class Operations:
    """For a device, where launches and reads are dear."""

    on_host = False
    # How much of the stack to work on at once. The work takes about ten times as much.
    chunk_bytes = 2**27
    # The library differentiates these very operations, so the degree must suit derivatives too.
    traces_derivatives = False
    # Up to this size a device's batched GEMM leaves most of each tile idle.
    tiny = 4

    def __init__(self, xp: Any) -> None:
        self.xp = xp

    def precision(self, x: Array) -> Precision:
        return SINGLE if x.dtype in (self.xp.float32, self.xp.complex64) else DOUBLE

    def is_complex(self, x: Array) -> bool:
        return x.dtype in (self.xp.complex64, self.xp.complex128)

    def itemsize(self, x: Array) -> int:
        return self.precision(x).itemsize * (2 if self.is_complex(x) else 1)

    def guard(self, like: Array) -> AbstractContextManager[Any]:
        """Full precision and no stray warnings. Many libraries compute through NumPy."""
        return np.errstate(all="ignore")

    def device(self, x: Array) -> Any:
        return x.device

    def identity(self, like: Array) -> Array:
        return self.xp.eye(like.shape[-1], dtype=like.dtype, device=self.device(like))

    def join(self, chunk: Callable[[int, int], Run], parts: Sequence[Any], n: int) -> Run:
        """The outputs of `chunk(start, stop)` for each part, joined along their first axis."""
        runs = [chunk(*part) for part in parts]
        pieces = zip(*(run.outputs for run in runs), strict=True)
        joined = [self.xp.concat(x) if x[1:] else x[0] for x in pieces]
        return Run(
            joined, joined_statuses(dict(zip(parts, (x.statuses for x in runs), strict=True)))
        )

    def overflow(self, result: Array, valid: Array | None) -> Status:
        """`OVERFLOW` if a valid matrix's result is not finite, where finding out takes no read."""
        return Status.OK

    def where_valid(self, valid: Array, result: Array) -> Outcome:
        """The result, but NaN wherever the input was not `valid`."""
        xp, status = self.xp, self.overflow(result, valid)
        if not self.may_hold(~valid):
            return Outcome([result], status)
        # Multiplying, unlike selecting, makes the gradient NaN too.
        factor = xp.where(valid, xp.ones_like(valid, dtype=result.dtype), math.nan)
        return Outcome([xp.reshape(result * factor, result.shape)], status)

    def repeat(self, times: int, step: Callable[[Any, State], State], state: State) -> State:
        for done in range(times):
            state = step(done, state)
        return state

    def branches(self, is_bounded: bool) -> bool:
        """Whether to leave choices to `either` and `repeat_for_all`, since nothing can be read."""
        return False

    def either(self, flags: Array, some: Callable[[], State], none: Callable[[], State]) -> State:
        """`some()` if any flag may be set. `none()` gives the same where none is, in less time."""
        return some()

    def repeat_for_all(
        self, counts: Array, step: Callable[[Any, State], State], state: State
    ) -> State:
        """As often as the largest count says."""
        raise NotImplementedError

    def repeat_while(
        self, flags: Callable[..., Array], step: Callable[..., State], state: State
    ) -> State:
        """As long as any is set. Both functions take the steps done, and the state."""
        done = 0
        while self.read_any(flags(done, state)):
            state, done = step(done, state), done + 1
        return state

    def read(self, x: Array) -> float:
        return float(x)

    def read_all(self, x: Array) -> np.ndarray:
        """Of one axis."""
        with suppress(BufferError, TypeError, ValueError, AttributeError, RuntimeError):
            return np.from_dlpack(x, device="cpu")
        whole = self.xp.isdtype(x.dtype, ("integral", "bool"))
        number: Any = int if whole else complex if self.is_complex(x) else float
        return np.array([number(x[k]) for k in range(x.shape[0])])

    def read_any(self, flags: Array | bool, if_unreadable: bool | None = None) -> bool:
        if type(flags) is bool:
            return flags
        try:
            return bool(self.read(self.xp.astype(self.xp.any(flags), self.xp.int32)))
        except UnreadableError:
            if if_unreadable is None:
                raise
            return if_unreadable

    def may_hold(self, flags: Array) -> bool:
        """Whether any is set; true where finding out would take a read."""
        return True

    def constant(self, x: Array) -> Array:
        """`x`, hidden from the library's own differentiation."""
        return x

    def ceil_log2(self, x: Array) -> Array:
        return self.xp.ceil(self.xp.log2(x))

    def power_of_two(self, exponent: Array) -> Array:
        return 2.0**exponent

    def complex(self, real: Array, imag: Array) -> Array:
        return real + 1j * imag

    def clip(self, x: Array, low: float, high: float) -> Array:
        xp = self.xp
        return xp.where(x < low, low, xp.where(x > high, high, x))

    def where(self, condition: Array, yes: Any, no: Any) -> Array:
        return self.xp.where(condition, yes, no)

    def arrange(self, a: Array) -> Array:
        """`a` in the memory layout that the other operations like best."""
        return a

    def arrange_steps(self, x: Array) -> Array:
        """The same for `matmul`, with any number of axes."""
        return x

    def copy(self, x: Array) -> Array:
        return self.xp.asarray(x, copy=True)

    def replaced(self, stack: Array, places: np.ndarray, part: Array) -> Array:
        """Return a copy of `stack` with the matrices of `part` at these `places`."""
        order = np.arange(count := stack.shape[0])
        order[places] = count + np.arange(len(places))
        indices = self.xp.asarray(order, device=self.device(stack))
        return self.take(self.xp.concat([stack, part]), indices)

    def take(self, x: Array, indices: Array) -> Array:
        return self.xp.take(x, indices, axis=0)

    def assemble(self, parts: Iterable[Array], order: Array) -> Array:
        """Joins the parts of `take(x, order)`, and gives x. They may be made one at a time."""
        return self.take(self.xp.concat([*parts]), self.xp.argsort(order))

    def unsort(self, parts: Sequence[Array], order: Array) -> Array:
        """The same for stacks that are laid out by `arrange`."""
        return self.assemble(parts, order)

    def adjoint(self, x: Array) -> Array:
        return self.xp.conj(x.mT) if self.is_complex(x) else x.mT

    def norm(self, x: Array) -> Array:
        return self.xp.max(self.xp.sum(self.xp.abs(x), axis=-2), axis=-1)

    def sum_of_column(self, x: Array) -> Array:
        """For each of a stack (count, n, 1), with the same axes."""
        return self.xp.sum(x, axis=-2, keepdims=True)

    def largest_entry(self, x: Array) -> Array:
        return self.xp.max(x, axis=(-2, -1), keepdims=True)

    def column_sizes(self, x: Array) -> np.ndarray:
        """The 1-norms of the columns of one matrix, on the host."""
        return self.read_all(self.xp.sum(self.xp.abs(x), axis=0)).astype(float)

    def all_finite(self, x: Array) -> Array:
        """For each matrix, with two axes of length one."""
        return self.xp.all(self.xp.isfinite(x), axis=(-2, -1), keepdims=True)

    def diagonal(self, x: Array) -> Array:
        return self.xp.linalg.diagonal(x)

    def min_off_diagonal(self, x: Array) -> Array:
        """For n > 1. Past its first entry, a matrix is runs of n + 1 that end on the diagonal."""
        xp, (count, n, _) = self.xp, x.shape
        rows = xp.reshape(xp.reshape(x, (count, n * n))[:, 1:], (count, n - 1, n + 1))
        return xp.min(rows[..., :n], axis=(-2, -1))

    def bound_on_vectors(self, x: Array) -> float:
        """On the 2-norm of every row and column. It may be infinite if that is merely large."""
        return x.shape[-1] * self.read(self.xp.max(self.xp.abs(x)))

    def add_diagonal(self, x: Array, values: Array | float) -> Array:
        """x + diag(values), which may overwrite `x`."""
        across = values if isinstance(values, (float, builtins.complex)) else values[..., None]
        return self.xp.where(self.identity(x) == 1, x + across, x)

    def plus_diagonal(self, x: Array, values: Array | float) -> Array:
        """The same as a new array, with any number of axes."""
        return Operations.add_diagonal(self, x, values)

    def add_multiple(self, x: Array, weight: float, y: Array) -> Array:
        return x + y if weight == 1 else x + weight * y

    def accumulate(self, x: Array, weight: builtins.complex, y: Array) -> Array:
        """x + weight y, which may overwrite `x`."""
        x += y if weight == 1 else weight * y
        return x

    def assign(self, x: Array, index: tuple[Any, ...], values: Array) -> Array:
        """`x` with these values, which may overwrite it."""
        x[index] = values
        return x

    def increase(self, x: Array, index: tuple[Any, ...], values: Array) -> Array:
        x[index] += values
        return x

    def weighted_sums(self, rows: Sequence[Row], members: list[Array]) -> Sequence[Array]:
        sums = []
        for row in rows:
            # Starting from a term of weight one saves a multiplication.
            (index, weight), *rest = sorted(terms(row), key=lambda term: term[1] != 1)
            total = members[index] if weight == 1 else weight * members[index]
            for index, weight in rest:
                total = self.add_multiple(total, weight, members[index])
            sums.append(total)
        return sums

    def multiply_add(self, left: Array, right: Array, plus: Array | None = None) -> Array:
        """left @ right + plus. Every matrix product of the engine goes through here."""
        product = self.product(left, right)
        return product if plus is None else product + plus

    def product(self, left: Array, right: Array) -> Array:
        if left.shape[-1] <= self.tiny:
            return self.xp.sum(left[..., None] * right[..., None, :, :], axis=-2)
        return left @ right

    def matmul(self, left: Array, right: Array) -> Array:
        """Of any shapes that broadcast."""
        return self.product(left, right)

    def apply(self, matrices: Array, columns: Array) -> Array:
        """The same, for few columns."""
        return self.product(matrices, columns)

    def stack(self, arrays: Sequence[Array]) -> Array:
        return self.xp.stack(arrays)

    def concat(self, arrays: Sequence[Array], axis: int) -> Array:
        return self.xp.concat(arrays, axis=axis)

    def unstack(self, x: Array) -> Sequence[Array]:
        return self.xp.unstack(x)

    def largest_singular_value(self, x: Array) -> Array:
        """By powers of x xᴴ, for entries of ordinary size: a device's SVD reads, or is missing."""
        xp = self.xp

        def trace(y: Array) -> Array:
            return xp.sum(xp.abs(self.diagonal(y)), axis=-1)

        def squared(_: Any, y: Array) -> Array:
            y = y + self.adjoint(y)  # or the phase of a rounding error would double each time
            y = y * (1 / self.clip(trace(y), 2.0**-60, math.inf))[:, None, None]
            return self.product(y, y)

        gram = self.product(x, self.adjoint(x))
        # The power 2^k leaves a relative error of about 2^-k, however close the values are.
        power = self.repeat(self.precision(x).bits - 4, squared, gram)
        weighted = xp.abs(xp.sum(gram * power.mT, axis=(-2, -1)))
        return xp.sqrt(weighted / self.clip(trace(power), 2.0**-60, math.inf))

    def solve(self, a: Array, b: Array) -> Array:
        """Not finite where a matrix is singular."""
        xp = self.xp
        with suppress(np.linalg.LinAlgError):  # NumPy raises for the whole stack
            return xp.linalg.solve(a, b)
        if a.ndim == 2:
            return b * math.nan
        if (half := a.shape[0] // 2) == 0:
            return self.solve(a[0, ...], b[0, ...])[None, ...]
        parts = slice(0, half), slice(half, None)
        return xp.concat([self.solve(a[part, ...], b[part, ...]) for part in parts])

    def basis(self, size: int, like: Array) -> Basis:
        return Basis(self, size)


def joined_statuses(parts: dict[tuple[int, int], np.ndarray | None]) -> np.ndarray | None:
    """Of a whole stack, from those of each range of its first axis."""
    whole, count = None, max(parts)[1]
    for (start, stop), statuses in parts.items():
        if statuses is not None:
            each = statuses.reshape(stop - start, -1)
            whole = np.zeros((count, each.shape[1]), np.uint8) if whole is None else whole
            whole[start:stop] = each
    return whole if whole is None else whole.ravel()


class Basis:
    """The matrices that a scheme's steps take linear combinations of, each at its own place."""

    def __init__(self, ops: Operations, size: int) -> None:
        self.ops, self.members = ops, [None] * size

    def put(self, place: int, x: Array) -> None:
        self.members[place] = x

    def product(self, place: int, left: Array, right: Array, plus: Array | None = None) -> Array:
        self.put(place, product := self.ops.multiply_add(left, right, plus))
        return product

    def weighted_sums(self, rows: tuple[Row, ...]) -> Sequence[Array]:
        return self.ops.weighted_sums(rows, self.members)
