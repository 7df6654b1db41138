"""MLX, on the portable engine. A program of one matrix has its own derivatives and `vmap` rule."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from types import SimpleNamespace
from typing import Any

import mlx.core as mx
import numpy as np

from .._drivers import calls
from .._drivers.backend import Backend
from .._drivers.second_derivative import second_derivative
from .._engines.call import Call
from .._engines.portable.numpy import NUMPY_OPERATIONS
from .._engines.portable.operations import Operations, State
from .._engines.request import Array, Outcome, Request, UnreadableError
from .._language.program import Program

# Finite entries can give a column sum past the largest number, by a factor of n.
_SPARE_DOUBLINGS = 32


def _without_device(function: Callable[..., Array]) -> Callable[..., Array]:
    return lambda *arguments, device=None, **options: function(*arguments, **options)


class _Namespace:
    """`mlx.core`, with what it lacks of the Array API standard."""

    def __init__(self) -> None:
        self.bool, self.complex128 = mx.bool_, object()  # no array has the second
        for name in "arange", "empty", "eye", "full", "zeros":
            setattr(self, name, _without_device(getattr(mx, name)))
        self.linalg = SimpleNamespace(
            diagonal=partial(mx.diagonal, axis1=-2, axis2=-1),
            vector_norm=lambda x, axis: mx.sqrt(mx.sum(mx.square(mx.abs(x)), axis=axis)),
        )

    def __getattr__(self, name: str) -> Any:
        return getattr(mx, name)

    def asarray(self, x: Any, dtype: Any = None, device: None = None, copy: Any = None) -> Array:
        return mx.array(x, dtype=dtype)

    def astype(self, x: Array, dtype: Any, copy: bool = True) -> Array:
        return x.astype(dtype)

    def argsort(self, x: Array, stable: bool = True) -> Array:
        return mx.argsort(x)

    def zeros_like(self, x: Array, dtype: Any = None) -> Array:
        return self.full_like(x, 0, dtype)

    def ones_like(self, x: Array, dtype: Any = None) -> Array:
        return self.full_like(x, 1, dtype)

    def full_like(self, x: Array, value: Any, dtype: Any = None) -> Array:
        return mx.full(x.shape, value, dtype or x.dtype)

    def exp(self, x: Array) -> Array:
        """MLX's float32 one is off by up to 60 roundoffs, and overflows early."""
        return mx.exp(x.astype(mx.complex64)).real if x.dtype == mx.float32 else mx.exp(x)


class MlxOperations(Operations):
    """For inside a custom function, whose rules stand in for those of these operations."""

    def device(self, x: Array) -> None:
        """An array is on no device. Its operations run on the default stream."""

    def read(self, x: Array) -> float:
        return float(_evaluated(x))

    def read_all(self, x: Array) -> np.ndarray:
        return np.array(_evaluated(x))

    def take(self, x: Array, indices: Array) -> Array:
        return mx.take(x, mx.stop_gradient(indices), axis=0)

    def solve(self, a: Array, b: Array) -> Array:
        """MLX solves only real systems, and only on the CPU."""
        if not self.is_complex(a):
            return mx.linalg.solve(a, b, stream=mx.cpu)
        rows = [a.real, -a.imag], [a.imag, a.real]
        real = self.concat([self.concat(row, -1) for row in rows], -2)
        return self.complex(*mx.split(self.solve(real, self.concat([b.real, b.imag], -2)), 2, -2))


class ReadingOperations(MlxOperations):
    def solve(self, a: Array, b: Array) -> Array:
        """MLX's own raises for the whole stack if one matrix is singular."""
        return mx.array(NUMPY_OPERATIONS.solve(self.read_all(a), self.read_all(b)), dtype=b.dtype)


class DifferentiatedOperations(MlxOperations):
    """For work that MLX differentiates itself."""

    traces_derivatives = True

    def constant(self, x: Array) -> Array:
        return mx.stop_gradient(x)


class BlindOperations(MlxOperations):
    """They read nothing, so they take every branch and as many steps as any matrix could need."""

    def branches(self, is_bounded: bool) -> bool:
        return True

    def repeat_for_all(
        self, counts: Array, step: Callable[[Any, State], State], state: State
    ) -> State:
        # Given Python's numbers, `compile` would build another kernel for each step.
        for done in mx.arange(self.precision(counts).max_exponent + _SPARE_DOUBLINGS):
            state = step(done, state)
        return state


def _evaluated(x: Array) -> Array:
    try:
        mx.eval(x)
    except ValueError as error:
        if "function transformations" not in str(error):
            raise
        raise UnreadableError("mx.vmap or mx.compile") from error
    return x


@lru_cache(maxsize=256)
def _function(program: Program, request: Request) -> Any:
    """f(A) of one stack, or L(A, E) of two; any parameter follows A. Its rules call it again."""

    @mx.custom_function
    def function(*inputs: Array) -> Array:
        call = Call(program, request, (True,) * len(inputs))
        try:
            return calls.run(call, PLAIN, MLX.memory, inputs).outputs[-1]
        except UnreadableError:
            # `vmap` traces this before it puts the rule below in its place. `compile` keeps it.
            return calls.run(call, BLIND, MLX.memory, inputs).outputs[-1]

    adjoint, count = DIFFERENTIATED.adjoint, len(program.ports) - 1

    def second(a: Array, parameters: Any, e: Array, g: Array) -> Array:
        def first(request: Request, a: Array, e: Array) -> Array:
            return _function(program, request)(a, *parameters, e)

        return second_derivative(DIFFERENTIATED, first, request, a, e, g)

    def by_parameter(*inputs: Array) -> Array:
        return _function(program, Call(program, request).by_parameter().request)(*inputs)

    @function.jvp
    def _jvp(primals: Any, tangents: Any) -> Array:
        (a, *others), (da, *changes) = _several(primals), _several(tangents)
        parameters, e = others[:count], others[count:]
        directions = changes[count:] if e else [da]
        parts = [function(a, *parameters, x) for x in directions if x is not None]
        parts += [second(a, parameters, e[0], da)] if e and da is not None else []
        parts += [by_parameter(a, *others) * x for x in changes[:count] if x is not None]
        return sum(parts[1:], parts[0])

    @function.vjp
    def _vjp(primals: Any, upstream: Array, _: Array) -> Any:
        """L(Aᴴ, G), in the form where `max_norm` still bounds A."""
        (a, *others), g = _several(primals), adjoint(upstream)
        parameters, e = others[:count], others[count:]
        first = adjoint(function(a, *parameters, g))
        of_parameters = [
            mx.sum(mx.conj(by_parameter(a, *others)) * upstream, (-2, -1), True) for _ in parameters
        ]
        if e:
            return adjoint(second(a, parameters, e[0], g)), *of_parameters, first
        return (first, *of_parameters) if parameters else first

    @function.vmap
    def _vmap(inputs: Any, axes: Any) -> tuple[Array, int]:
        pairs = zip(_several(inputs), _several(axes), strict=True)
        leading = [x[None] if k is None else mx.moveaxis(x, k, 0) for x, k in pairs]
        size = max(x.shape[0] for x in leading)
        return function(*(mx.broadcast_to(x, (size, *x.shape[1:])) for x in leading)), 0

    return function


def _several(x: Any) -> Sequence[Any]:
    """A rule is given a lone argument bare."""
    return x if isinstance(x, (tuple, list)) else (x,)


class MlxBackend(Backend):
    def result_dtype(self, arrays: Sequence[Array]) -> Any:
        floating = [x.dtype for x in arrays if mx.issubdtype(x.dtype, mx.inexact)]
        if mx.float64 in floating and mx.complex64 in floating:  # MLX itself would narrow it
            return _XP.complex128
        return mx.result_type(*floating) if floating else mx.float32

    def working_dtype(self, dtype: Any) -> Any:
        return dtype if dtype is _XP.complex128 else super().working_dtype(dtype)

    def cast(self, x: Array, dtype: Any) -> Array:
        if dtype is _XP.complex128:
            raise TypeError("MLX has no complex128; convert float64 with .astype(mx.complex64)")
        return super().cast(x, dtype)

    def compute(self, program: Program, request: Request, *inputs: Array) -> Outcome:
        counts = range(len(program.ports), len(inputs) + 1)
        return Outcome([_function(program, request)(*inputs[:k]) for k in counts])

    def derivative(self, program: Program, request: Request, a: Array, e: Array) -> Array:
        return _function(program, request)(a, e)


_XP = _Namespace()
PLAIN, BLIND = ReadingOperations(_XP), BlindOperations(_XP)
DIFFERENTIATED = DifferentiatedOperations(_XP)
MLX = MlxBackend("mlx", DIFFERENTIATED)
