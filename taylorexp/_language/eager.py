"""The `xp` that computes each operation at once, on one matrix of any Array API library.

    xp = Eager(a)
    result, status = exponential(xp, a), xp.status

It defines what the language means, and lets a debugger step through a program. A number is an
array with no axes, a column is real and n × 1, and a sequence is a stack along the first axis.
"""

from __future__ import annotations

import copy
import math
import operator
from collections.abc import Callable
from functools import partialmethod, reduce
from typing import Any, final

import numpy as np
from array_api_compat import array_namespace, device

from .._schemes.ladder import DOUBLE, SINGLE
from .protocol import Context, State, Xp, leaves, rebuilt
from .status import Status
from .trace import Kind, Shape


@final  # so that mypy looks for every operation of `Xp`
class Eager(Xp):
    """For matrices of the size, dtype and device of `a`. `facts` are fields of the `Context`.

    `status` is the largest that the program has flagged. No remedy runs, so the result of a flagged
    matrix is not to be trusted. The library may warn of infinities and NaNs that a program expects.
    """

    def __init__(self, a: Any, limit: float = math.inf, **facts: Any) -> None:
        xp = self._xp = array_namespace(a)
        self._limit, self._device, self.status = limit, device(a), Status.OK
        self._dtypes = xp.bool, xp.abs(a).dtype, a.dtype  # of each `Kind`
        self.n, self.precision = a.shape[-1], SINGLE if self._dtypes[1] == xp.float32 else DOUBLE
        self.context = Context(self.precision, self.is_complex(a), self.n, **facts)
        self.bound = self.context.bound
        self.data_bits = self.context.data_bits or self.precision.bits
        self._is_diagonal = xp.eye(self.n, dtype=a.dtype, device=self._device) == 1
        self._outermost = self

    def _array(self, x: Any) -> Any:
        if type(x) not in (bool, int, float):
            return x
        return self._xp.asarray(x, dtype=self._dtypes[type(x) is not bool], device=self._device)

    def _standard(self, name: str, *args: Any) -> Any:
        return getattr(self._xp, name)(*map(self._array, args))

    abs, sqrt = partialmethod(_standard, "abs"), partialmethod(_standard, "sqrt")
    exp, expm1 = partialmethod(_standard, "exp"), partialmethod(_standard, "expm1")
    sin, cos = partialmethod(_standard, "sin"), partialmethod(_standard, "cos")
    real, imag = partialmethod(_standard, "real"), partialmethod(_standard, "imag")
    conj, ceil = partialmethod(_standard, "conj"), partialmethod(_standard, "ceil")
    min, any = partialmethod(_standard, "min"), partialmethod(_standard, "any")
    equal, where = partialmethod(_standard, "equal"), partialmethod(_standard, "where")
    minimum, maximum = partialmethod(_standard, "minimum"), partialmethod(_standard, "maximum")
    multiply, matmul = partialmethod(_standard, "multiply"), partialmethod(_standard, "matmul")
    logical_not = partialmethod(_standard, "logical_not")

    def setting(self, number: float) -> Any:
        return float(number)

    def limit(self) -> Any:
        return self._limit

    def flag(self, condition: Any, status: Status) -> None:
        if condition and (status != Status.INVALID or self is self._outermost):
            self._outermost.status = max(self._outermost.status, status)

    def nested_program(self, **facts: Any) -> Xp:
        nested = copy.copy(self)
        nested.context = self.context._replace(**facts)
        return nested

    def kind_of(self, x: Any) -> Kind:
        return Kind(self._dtypes.index(self._array(x).dtype))

    def is_matrix(self, x: Any) -> bool:
        return self._array(x).ndim == 2 and x.shape[1] > 1

    def complex(self, real: Any, imag: Any) -> Any:
        return self._array(real) + 1j * self._xp.astype(self._array(imag), self._dtypes[2])

    def clip(self, x: Any, low: float, high: float) -> Any:
        return self.where(x < low, low, self.where(x > high, high, x))

    def ceil_log2(self, x: Any) -> Any:
        with np.errstate(all="ignore"):
            k = self.ceil(self._standard("log2", x))
            return self.where(2.0**k < x, k + 1, k)  # the logarithm may have rounded down to k

    def power_of_two(self, k: Any) -> Any:
        return 2.0 ** self._array(k)

    def broadcast_to(self, x: Any, shape: Shape, kind: Kind = Kind.REAL) -> Any:
        sizes = tuple(self.n if name == "n" else 1 for name in shape)
        return self._xp.zeros(sizes, dtype=self._dtypes[kind], device=self._device) + x

    def plus_diagonal(self, x: Any, values: Any) -> Any:
        return self.where(self._is_diagonal, x + values, x)

    def below_diagonal(self, x: Any) -> Any:
        return self._xp.tril(x, k=-1)

    def corrected(self, x: Any, where: Any, value: Any) -> Any:
        return self.where(where, value, x)

    def rescaled(self, x: Any, factor: Any, direction: Any) -> Any:
        return x * factor

    def adjoint(self, x: Any) -> Any:
        return self.conj(self._xp.matrix_transpose(x))

    def solve(self, a: Any, b: Any) -> Any:
        try:
            return self._xp.linalg.solve(a, b)
        except (np.linalg.LinAlgError, RuntimeError):  # PyTorch raises the second
            return b * math.nan

    def new_basis(self) -> int:
        return 0

    def weighted_sums(self, basis: object, rows: Any, members: Any) -> list[Any]:
        terms = ([w * x for w, x in zip(row, members, strict=False) if w] for row in rows)
        return [reduce(operator.add, each) for each in terms]

    def diagonal(self, x: Any) -> Any:
        return self._xp.linalg.diagonal(x)[:, None]

    def as_row(self, column: Any) -> Any:
        return self._xp.matrix_transpose(column)

    def norm(self, x: Any) -> Any:
        return self._xp.max(self._xp.sum(self.abs(x), axis=0))

    def min_off_diagonal(self, x: Any) -> Any:
        return self.min(self.where(self._is_diagonal, math.inf, x))

    def sum(self, x: Any, axis: int | None = None) -> Any:
        return self._xp.sum(x, axis=axis, keepdims=axis is not None)

    def max(self, sizes: Any, axis: int | None = None) -> Any:
        return self._xp.max(sizes, axis=axis, keepdims=axis is not None)

    def branch(self, needed: Any, then: Callable[[], State], otherwise: Any) -> State:
        if needed:
            return then()
        return otherwise() if callable(otherwise) else otherwise

    def repeat(self, times: Any, step: Any, state: State, most: float = math.inf) -> State:
        for _ in range(int(times)):
            state = step(state)
        return state

    def iterate(self, step: Any, state: State, most: Any) -> State:
        for _ in range(int(most)):
            if not next(leaves(state)):
                break
            state = step(state)
        return state

    def fold(self, step: Any, state: Any, *sequences: Any, reverse: bool = False) -> Any:
        order, outputs = -1 if reverse else 1, []
        for k in range(next(leaves(sequences)).shape[0])[::order]:
            items = rebuilt(sequences, (x[k, ...] for x in leaves(sequences)))
            state, output = step(state, *items)
            outputs.append([*leaves(output)])
        return state, rebuilt(output, map(self._xp.stack, zip(*outputs[::order], strict=True)))

    def underflowing(self, likely: Any, work: Callable[..., State], *matrices: Any) -> State:
        return work(*matrices)
