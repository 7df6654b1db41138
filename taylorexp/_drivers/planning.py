"""The work that the exponential needs for each matrix."""

from __future__ import annotations

import math

from .._engines.call import Call
from .._engines.portable.driver import run_chunk
from .._engines.request import Array, Job, Outcome, Request
from .._programs.exponential import COST
from .backend import Backend


def _plan(backend: Backend, request: Request, a: Array) -> Outcome:
    """The order, the squarings and the products, as real numbers."""
    ops, xp, batch, n = backend.ops, backend.ops.xp, a.shape[:-2], a.shape[-1]
    count = math.prod(batch)
    if 0 in a.shape:  # it needs what the number zero does
        stack = xp.zeros((count or 1, 1, 1), dtype=a.dtype, device=ops.device(a))
    else:
        stack = xp.reshape(a, (count, n, n))
    with ops.guard(a):
        found = run_chunk(ops, Call(COST, request), [stack], differentiated=False).outputs
    real = [xp.real(x) for x in found] if ops.is_complex(a) else found
    return Outcome([xp.reshape(x if count else x[:0, ...], batch) for x in real])


PLAN = Job("plan", _plan, lambda a: [a[:-2]] * 3, is_real=True)
