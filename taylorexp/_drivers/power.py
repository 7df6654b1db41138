"""A^p = A^k exp(f log A), for p = k + f with k whole and |f| < 1."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

import numpy as np

from .._engines.portable.namespace import Namespace
from .._engines.request import Array, Job, Outcome, Request, UnreadableError
from .._programs import power as programs
from .._programs.exponential import EXPONENTIAL
from .._programs.normal_form import hermitian_where_near
from .._warning import as_one_warning
from .backend import Backend
from .many_times import at_times
from .second_opinion import INVERSE, LOGARITHM, POWER_BY_FALL_BACK, QUIET_LOGARITHM, SQUARE_ROOT
from .shapes import summed_to

# Its derivative has a kernel up to this size in every dtype.
_LARGEST_IN_ONE_KERNEL = 16
_BLOCK_ENTRIES = 2**19


def power(backend: Backend, request: Request, a: Array, p: Array, number: float | None) -> Outcome:
    """The axes of `p` go first. `number` is its value, if that was given as one."""
    if 0 in a.shape or 0 in p.shape:
        return Outcome([backend.outer(p, a)])
    if number == 0.5:
        return backend.compute(SQUARE_ROOT, request, a)
    if backend.is_on_device(a) and _has_kernel(backend, request, a):
        return backend.perform(_BY_KERNEL, request, a, p)
    if not (backend.is_plain(a) and backend.is_plain(p) and not p.ndim):
        return _by_parts(backend, request, a, p, number)
    # The parts take several times the memory of what they are given.
    xp, n = backend.ops.xp, a.shape[-1]
    stack, overflows = xp.reshape(a, (-1, n, n)), []
    result = xp.empty(stack.shape, dtype=a.dtype, device=backend.ops.device(a))
    length = max(1, _BLOCK_ENTRIES // n**2)
    with as_one_warning():
        for block in (slice(k, k + length) for k in range(0, len(stack), length)):
            (result[block],), overflowed = _by_parts(backend, request, stack[block], p, number)
            overflows.append(overflowed)
    return Outcome([xp.reshape(result, a.shape)], any(overflows))


def _by_parts(backend: Backend, request: Request, a: Array, p: Array, number: Any) -> Outcome:
    """All the exponents share one logarithm, and the CPU can do a matrix again."""
    ops, xp, values = backend.ops, backend.ops.xp, None if number is None else np.array(number)
    if values is None and not backend.is_on_device(a):
        with suppress(UnreadableError):
            values = ops.read_all(xp.reshape(ops.constant(p), (-1,))).real.reshape(p.shape)
    with ops.guard(a):
        if values is None or not np.isfinite(values).all():
            result = at_times(backend, request, _of(backend, LOGARITHM, request, a), p).outputs[0]
        elif number is not None and number == int(number):
            result = _whole_power(backend, request, a, int(number))
        else:
            result = _known_powers(backend, request, a, p, values)
        result = _hermitian_if_due(backend, a, result)
        return Outcome([result], ops.overflowed(result, xp.isinf(result)))


def _in_a_graph(backend: Backend, request: Request, a: Array, p: Array) -> Outcome:
    return power(backend, request, a, p, _number_in(backend, p))


def _number_in(backend: Backend, p: Array) -> float | None:
    with suppress(UnreadableError):
        return None if p.ndim or not backend.is_unwatched(p) else backend.ops.read(p.real)
    return None


# For `torch.compile`, which cannot follow the choices that `power` makes.
POWER = Job("power", _in_a_graph, lambda a, p: [(*p, *a)], adapts=True)


def _lined_up(xp: Any, a: Array, p: Array) -> tuple[Array, Array]:
    return xp.reshape(a, (1, -1, *a.shape[-2:])), xp.reshape(p, (-1, 1, 1, 1))


def _has_kernel(backend: Backend, request: Request, a: Array) -> bool:
    return backend.has_kernel(LOGARITHM, request, a) and a.shape[-1] <= _LARGEST_IN_ONE_KERNEL


def _in_one_launch(backend: Backend, request: Request, a: Array, p: Array) -> Outcome:
    call: Any = programs.POWER, request, *_lined_up(backend.ops.xp, a, p)
    if not backend.runs_kernel(*call):  # as for a second derivative
        return _by_parts(backend, request, a, p, _number_in(backend, p))
    return Outcome([backend.ops.xp.reshape(backend.run(*call).outputs[0], (*p.shape, *a.shape))])


def _gradients(
    backend: Backend, request: Request, wanted: Any, outcome: Outcome, upstream: Any, *arrays: Array
) -> list[Array | None]:
    xp, (a, p), for_a, for_p = backend.ops.xp, arrays, None, None
    stack, exponents = _lined_up(xp, a, p)
    shape = exponents.shape[0], *stack.shape[1:]
    x, g = (xp.reshape(y, shape) for y in (outcome.outputs[0], upstream[0]))
    if wanted[0]:
        _, each = backend.run(programs.POWER, request, backend.ops.adjoint(stack), exponents, g)[0]
        for_a = xp.reshape(summed_to(xp, each, stack.shape), a.shape)
    if wanted[1]:
        (each,), _ = backend.run(programs.GRADIENT_OF_EXPONENT, request, stack, x, g)
        for_p = xp.reshape(summed_to(xp, each, exponents.shape), p.shape)
    return [for_a, for_p]


_BY_KERNEL = POWER._replace(work=_in_one_launch, gradients=_gradients)


def _of(backend: Backend, program: Any, request: Request, a: Array) -> Array:
    return backend.compute(program, request, a).outputs[0]


def _whole_power(backend: Backend, request: Request, a: Array, k: int) -> Array:
    ops, xp = backend.ops, backend.ops.xp
    a = a * xp.where(ops.all_finite(a), xp.ones_like(a[..., :1, :1]), math.nan)
    base = result = _of(backend, INVERSE, request, a) if k < 0 else a
    for bit in bin(abs(k))[3:]:
        result = ops.matmul(result, result)
        result = ops.matmul(result, base) if bit == "1" else result
    return result if k else 0 * a + ops.identity(a)


def _known_powers(backend: Backend, request: Request, a: Array, p: Array, values: Any) -> Array:
    ops, xp, wholes = backend.ops, backend.ops.xp, np.trunc(values)
    log = _of(backend, QUIET_LOGARITHM if backend.has_fall_back(a) else LOGARITHM, request, a)
    is_hard, easy = ~ops.all_finite(log) & ops.all_finite(a), a
    if is_redone := backend.has_fall_back(a) and ops.read_any(is_hard, False):
        # Their NaN must not reach a gradient.
        log = _of(backend, QUIET_LOGARITHM, request, easy := xp.where(is_hard, ops.identity(a), a))
    fractions = p - backend.from_numbers(wholes, p) if wholes.any() else p
    result = at_times(backend, request, log, fractions).outputs[0]

    def for_each(function: Any, numbers: Any) -> Array:
        found = {x: function(x) for x in set(numbers.ravel().tolist())}
        return xp.reshape(xp.stack([found[x] for x in numbers.ravel().tolist()]), result.shape)

    def of_hard(number: float) -> Array:
        if number == int(number):
            return _whole_power(backend, request, hard, int(number))
        return _of(
            backend, POWER_BY_FALL_BACK, Request(engine="portable").with_options(p=number), hard
        )

    if wholes.any():
        result = ops.matmul(
            for_each(lambda k: _whole_power(backend, request, easy, int(k)), wholes), result
        )
    if not is_redone:
        return result
    hard, n = xp.reshape(a, (-1, *a.shape[-2:])), a.shape[-1]
    flags = ops.read_all(xp.reshape(is_hard, (-1,)))
    chosen, places = (
        xp.asarray(x, device=ops.device(a))
        for x in (np.flatnonzero(flags), np.maximum(np.cumsum(flags) - 1, 0))
    )
    hard = xp.take(hard, chosen, axis=0)
    redone = for_each(lambda x: xp.take(of_hard(x), places, axis=0), values)
    if not backend.is_unwatched(p):  # A^(p + h) = A^p exp(h log A), for the derivatives in p
        log = xp.reshape(
            xp.take(_of(backend, LOGARITHM, request, hard), places, axis=0), (*a.shape[:-2], n, n)
        )
        log = xp.where(ops.all_finite(log), log, 0.0)
        redone = ops.matmul(
            redone, _of(backend, EXPONENTIAL, request, backend.outer(p - ops.constant(p), log))
        )
    return xp.where(is_hard, redone, result)


def _hermitian_if_due(backend: Backend, a: Array, x: Array) -> Array:
    ops, xp, n = backend.ops, backend.ops.xp, a.shape[-1]
    is_hermitian = xp.all(a == ops.adjoint(a), axis=(-2, -1), keepdims=True)
    if backend.has_fall_back(a) and not ops.read_any(is_hermitian, True):
        return x
    flags = xp.reshape(xp.broadcast_to(is_hermitian, (*x.shape[:-2], 1, 1)), (-1, 1, 1))
    stack = hermitian_where_near(Namespace(ops, ops.precision(a)), flags, xp.reshape(x, (-1, n, n)))
    return xp.reshape(stack, x.shape)
