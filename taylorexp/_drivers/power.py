"""Lining up the matrices and the exponents of `powm`, for its program."""

from __future__ import annotations

from typing import Any

from .._engines.request import Array, Job, Outcome, Request
from .._programs import power as programs
from .._programs.root import SQUARE_ROOT
from .backend import Backend

# Every dtype holds each whole number up to this.
EXACT_WHOLE = 2**24


def power(backend: Backend, request: Request, a: Array, p: Array, number: Any = None) -> Outcome:
    """The axes of `p` go first. `number` is its value, if that was given as one."""
    xp = backend.ops.xp
    if number == 0.5:
        return backend.compute(SQUARE_ROOT, request, a)
    if isinstance(number, int) and abs(number) > EXACT_WHOLE:
        return _huge_power(backend, request, a, number)
    shape = (*p.shape, *a.shape)
    p = xp.broadcast_to(xp.reshape(p, (*p.shape, *[1] * a.ndim)), (*shape[:-2], 1, 1))
    return backend.compute(programs.POWER, request, xp.broadcast_to(a, shape), p)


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
