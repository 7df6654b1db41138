"""The integrals of a linear system over a step: a series for a short one, which is then doubled.

Van Loan's block matrix would hold exp(-A dt), which swamps the answer.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from .._machine.arrays.driver import PartOf, in_blocks, interpret
from .._machine.arrays.operations import Operations
from .._machine.backend import Backend
from .._machine.request import Array, Job, Outcome, Request, Shape, norm_limit
from .._programs.discretization import DOUBLING
from . import series
from .many_times import at_times
from .shapes import batch_shape

# A chain of this many integrators has every entry of its noise in the series itself.
_LONGEST_CHAIN = 24


def _shapes(a: Shape, dt: Shape, b: Shape, q: Shape) -> list[Shape]:
    batch = batch_shape((*batch_shape(a, b), *a[-2:]), q)
    return [(*dt, *batch, *x[-2:]) for x in (a, b, q)]


def _work(backend: Backend, request: Request, a: Array, dt: Array, b: Array, q: Array) -> Outcome:
    """The transition matrix and the two integrals. `b` and `q` may have no columns."""
    xp, shapes = backend.ops.xp, _shapes(a.shape, dt.shape, b.shape, q.shape)
    a, b, q = (xp.broadcast_to(x, y[dt.ndim :]) for x, y in zip((a, b, q), shapes, strict=True))
    results, overflowed = at_times(backend, request, a, dt)
    ops, batch = backend.ops_for(a, dt, b, q), a.shape[:-2]
    limit = norm_limit(request.max_norm, a.shape[-1], ops.precision(a))
    with ops.guard(a):
        spread, found = xp.reshape(dt, (*dt.shape, *[1] * a.ndim)), (None, None)
        systems, inputs, density = (
            None if 0 in (*x.shape, *dt.shape) else xp.reshape(x, (math.prod(batch), *x.shape[-2:]))
            for x in (a, b, q)
        )
        if inputs is not None or density is not None:
            density = None if density is None else 0.5 * density + 0.5 * ops.adjoint(density)
            found = _integrals(ops, systems, xp.reshape(dt, (-1,)), inputs, density, limit)
            norms = xp.reshape(ops.norm(ops.constant(systems)), (*batch, 1, 1))
            usable = ops.all_finite(a) & xp.isfinite(spread)
            usable = usable if limit == math.inf else usable & (norms * xp.abs(spread) <= limit)
        for x, y, shape in zip((b, q), found, shapes[1:], strict=True):
            if y is None:
                results.append(spread * x)
                continue
            (y,), overflows = backend.ops.where_valid(
                usable & ops.all_finite(x), xp.reshape(y, shape)
            )
            results.append(backend.contiguous(y))
            overflowed |= overflows
    return Outcome(results, overflowed)


DISCRETIZATION = Job("discretization", _work, _shapes)


def _integrals(
    ops: Operations, a: Array, dt: Array, b: Array | None, q: Array | None, limit: float
) -> tuple[Array | None, Array | None]:
    """For stacks of one length and steps of one axis, which goes first. `q` is Hermitian.

    `limit` bounds the norm of every A dt, and if finite it fixes the work.
    """
    xp, (count, n, _), steps = ops.xp, a.shape, dt.shape[0]
    top = ops.precision(a).max_exponent - 2.0

    def exponent(size: Array, low: float) -> Array:
        return ops.clip(ops.ceil_log2(xp.where(size >= 0, size, 0.0)), low, top)

    # Each system has a unit of time, in which its norm is at most 1. That of a step is at most 1/2.
    rate = exponent(norm := ops.norm(ops.constant(a)), -40.0)
    unit = ops.power_of_two(-rate)
    length = exponent(
        xp.abs(ops.constant(dt))[:, None] * ops.clip(2 * (norm * unit), 1.0, 8.0), -top
    )
    is_finite = ops.all_finite(a)[:, 0, 0] & xp.isfinite(dt)[:, None]
    doublings = xp.where(is_finite, ops.clip(length + rate, 0.0, math.inf), 0.0)
    most = math.ceil(math.log2(max(limit, 0.125))) + 3 if limit < math.inf else None
    doublings = doublings if most is None else ops.clip(doublings, 0.0, most)
    fractions = dt[:, None] * ops.power_of_two(rate - doublings)
    x = a * unit[:, None, None]

    def expanded(first: Array, apply: Callable[[Array], Array], walk: int) -> Array:
        """apply^k(first) / (k+1)!, along the second axis."""
        last = ops.precision(a).bits // 3 + 3 + walk
        found = series.terms(ops, first, lambda y, k: apply(y) * (1 / (k + 1)), last, ops.on_host)
        return xp.stack(list(found), axis=1)

    def lyapunov(y: Array) -> Array:
        half = ops.product(x, y)
        return half + ops.adjoint(half)

    chain, times_x = min(n, _LONGEST_CHAIN), lambda y: ops.product(x, y)
    terms = [expanded(x, times_x, chain)]
    if b is not None:
        terms.append(expanded(b * unit[:, None, None], times_x, chain))
    if q is not None:
        terms.append(expanded(q * unit[:, None, None], lyapunov, 2 * chain))

    def block(part_of: PartOf) -> Outcome:
        own = part_of(fractions), part_of(doublings)
        return Outcome(_doubled(ops, terms, q is not None, *own, most))

    like = [xp.broadcast_to(y, (steps, *y.shape)) for y in (b, q) if y is not None]
    results = in_blocks(ops, block, steps, count * n * n * ops.itemsize(a), like).outputs
    return None if b is None else results[0], None if q is None else results[-1]


def _doubled(
    ops: Operations,
    terms: list[Array],
    has_noise: bool,
    fractions: Array,
    doublings: Array,
    most: int | None,
) -> list[Array]:
    """The integrals for some of the steps. The first `terms` are F's, and the last any noise's."""
    xp, (steps, count) = ops.xp, fractions.shape
    weights = series.powers(ops, fractions, max(x.shape[1] for x in terms))
    weights = xp.permute_dims(weights, (2, 1, 0))

    def summed(x: Array) -> Array:
        sums = ops.product(weights[..., : x.shape[1]], xp.reshape(x, (count, x.shape[1], -1)))
        sums = xp.permute_dims(sums, (1, 0, 2)) * fractions[..., None]
        sums = xp.reshape(sums, (steps * count, *x.shape[2:]))
        return ops.arrange_steps(sums)

    f, *results = map(summed, terms)
    request = Request(None if most is None else 0.0).with_options(most=most, has_noise=has_noise)
    stacks = [f, xp.reshape(doublings, (steps * count, 1, 1)), *results, *results][:4]
    results = interpret(ops, DOUBLING, request, stacks).outputs[-len(results) :]
    if has_noise:
        results[-1] = 0.5 * results[-1] + 0.5 * ops.adjoint(results[-1])
    return [xp.reshape(y, (steps, count, *y.shape[1:])) for y in results]
