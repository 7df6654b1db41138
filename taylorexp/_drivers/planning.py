"""The work that the exponential needs for each matrix."""

from __future__ import annotations

import math

from .._machine.arrays.scaling import Scaling
from .._machine.backend import Backend
from .._machine.request import Array, Job, Outcome, Request
from .exponential import EXPONENTIAL


def _plan(backend: Backend, request: Request, a: Array) -> Outcome:
    """The order, the squarings and the products, as real numbers."""
    ops, xp, batch, n = backend.ops, backend.ops.xp, a.shape[:-2], a.shape[-1]
    ladder = EXPONENTIAL.ladder(request, ops.precision(a))
    if 0 in a.shape:
        norm = squarings = xp.zeros(batch, dtype=backend.real_dtype(a.dtype), device=ops.device(a))
    else:
        stack = xp.reshape(a, (math.prod(batch), n, n))
        with ops.guard(a):
            needs = Scaling(ops, ladder, math.inf, shifts=True, derivative=False).survey(stack)
        norm, squarings = (xp.reshape(x, batch) for x in needs)

    first = ladder.schemes[0]
    order, cost = (xp.full_like(norm, float(x)) for x in (first.order, first.cost))
    for scheme, below in zip(ladder.schemes[1:], ladder.thetas, strict=False):
        order = xp.where(norm > below, float(scheme.order), order)
        cost = xp.where(norm > below, float(scheme.cost), cost)
    return Outcome([order, squarings, xp.asarray(cost + squarings)])


PLAN = Job("plan", _plan, lambda a: [a[:-2]] * 3, is_real=True)
