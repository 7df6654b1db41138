"""Lining up the matrices and the exponents of `powm`, for its program."""

from __future__ import annotations

from typing import Any

from .._engines import running
from .._engines.call import Call
from .._engines.request import Array, Job, Outcome, Request, UnreadableError
from .._programs import power as programs
from .._programs.logarithm import LOGARITHM
from .._programs.root import SQUARE_ROOT
from .backend import Backend
from .many_times import at_times
from .shapes import paired_shape

# Every dtype holds each whole number up to this.
EXACT_WHOLE = 2**24


def power(backend: Backend, request: Request, a: Array, p: Array, number: Any = None) -> Outcome:
    """The axes of `p` go first. `number` is its value, if that was given as one."""
    xp = backend.ops.xp
    if number == 0.5:
        return backend.compute(SQUARE_ROOT, request, a)
    if number is not None and abs(number) > EXACT_WHOLE and number % 1 == 0:
        return _huge_power(backend, request, a, int(number))
    is_plain = p.ndim and backend.is_plain(a) and backend.is_plain(p)
    if is_plain and (shared := _with_one_logarithm(backend, request, a, p)):
        return shared
    try:
        return own_powers(backend, request, a, xp.reshape(p, (*p.shape, *[1] * (a.ndim - 2))))
    except UnreadableError:  # as under `mx.compile`, which has no loop whose length depends on data
        if number is None or number < 0 or number % 1:
            raise
    x = 0 * xp.sum(a, axis=(-2, -1), keepdims=True) + backend.ops.identity(a)
    for bit in f"{int(number):b}":
        x = x @ x @ a if bit == "1" else x @ x
    return Outcome([x])


def own_powers(backend: Backend, request: Request, a: Array, p: Array) -> Outcome:
    """`p` broadcasts against the batch axes of `a`."""
    xp, shape = backend.ops.xp, paired_shape(a.shape, p.shape)
    p = xp.broadcast_to(p[..., None, None], (*shape[:-2], 1, 1))
    return backend.compute(programs.POWER, request, xp.broadcast_to(a, shape), p)


def _with_one_logarithm(backend: Backend, request: Request, a: Array, p: Array) -> Outcome | None:
    """Share log A among the exponents. None if there are few, or if any matrix has a status."""
    ops, xp = backend.ops_for(a, p), backend.ops.xp
    wholes = xp.trunc(p)
    if 0 in a.shape or not xp.all(xp.isfinite(p)) or xp.count_nonzero(p != wholes) < 3:
        return None
    (log,), statuses = running.run(
        Call(LOGARITHM, request), ops, backend.memory, [backend.plain(a)]
    )
    if statuses is not None:
        return None
    (x,), status = at_times(backend, request, log, p - wholes)
    with ops.guard(a):
        if xp.any(wholes != 0):
            (factors,), more = power(backend, request, a, wholes)
            x, status = factors @ x, status | more
        is_hermitian = xp.all(log == ops.adjoint(log), axis=(-2, -1), keepdims=True)
        is_hermitian &= xp.all(a == ops.adjoint(a), axis=(-2, -1), keepdims=True)
        x = xp.where(is_hermitian, 0.5 * x + 0.5 * ops.adjoint(x), x) if xp.any(is_hermitian) else x
    return Outcome([x], status)


def _huge_power(backend: Backend, request: Request, a: Array, k: int) -> Outcome:
    """A^k = (A^±E)^q A^±r, for |k| = qE + r, so that no digit of k is rounded away."""

    def of(x: Array, j: int) -> Outcome:
        return power(backend, request, x, backend.from_numbers(float(j), a), j)

    sign, (q, r) = 1 if k > 0 else -1, divmod(abs(k), EXACT_WHOLE)
    (base,), status = of(a, sign * EXACT_WHOLE)
    (high,), (low,) = of(base, q).outputs, of(a, sign * r).outputs
    with backend.ops.guard(a):
        result = backend.ops.matmul(high, low)
    return Outcome([result], status | backend.ops.overflow(result, backend.ops.xp.isfinite(base)))


# Programs that version 0.3 saved name this.
POWER = Job("power", power, lambda a, p: [(*p, *a)], adapts=True)
