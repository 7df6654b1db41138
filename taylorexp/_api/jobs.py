"""Whole jobs: an ordered product, and the discretisation of a linear system."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from .._engines.request import Array
from .._engines.rules import norm_limit
from .._functions.discretization import integrals
from .._functions.many_times import at_times
from .._functions.product import ordered_product
from .entry import entry
from .operands import (
    as_columns,
    batch_shape,
    check_square,
    check_times,
    prepare,
    prepare_with_numbers,
)
from .options import Engine, Method, make_request


@entry(0, chunkwise=False)
def expm_product(
    a: Any,
    /,
    *,
    cumulative: bool = False,
    tol: float | None = None,
    method: Method = "auto",
    max_norm: float | None = None,
    engine: Engine = "auto",
) -> Array:
    """exp(a[-1]) @ … @ exp(a[0]). The product of every run of steps must be in range.

    >>> tx.expm_product([[[0.0, 1.0], [0.0, 0.0]], [[0.0, 0.0], [1.0, 0.0]]])
    array([[1., 1.],
           [1., 2.]])

    Args:
        a: Steps, of shape ``(steps, ..., n, n)``. With none, the product is I.
        cumulative: Whether to give every partial product, along the first axis.

    The other options are `expm`'s, for each step.
    """
    if cumulative not in (False, True):
        raise TypeError(f"cumulative must be True or False, got {cumulative!r}")
    operands = prepare(a)
    request = operands.widen(make_request(tol, method, max_norm, engine))
    backend, (a,), _ = operands
    ops, xp = backend.ops, backend.ops.xp
    if a.ndim < 3:
        raise ValueError(f"expected steps (steps, ..., n, n), got shape {tuple(a.shape)}")
    if 0 in a.shape:
        return operands.deliver(
            [(0 * a if cumulative else xp.sum(a, axis=0)) + ops.identity(a)], False
        )[0]
    with ops.guard(a):
        result = ordered_product(backend, request, a, bool(cumulative))
        # A step that is not valid is all NaN, and so is each product that holds it.
        overflowed = ops.overflowed(result, None)
        if overflowed:
            limit = norm_limit(request.max_norm, a.shape[-1], ops.precision(a))
            valid = (
                ops.all_finite(a)
                & (xp.max(xp.sum(xp.abs(a), axis=-2), axis=-1) <= limit)[..., None, None]
            )
            valid = xp.cumulative_sum(xp.astype(~valid, xp.int32), axis=0) == 0
            overflowed = ops.overflowed(result, valid if cumulative else valid[-1, ...])
    return operands.deliver([backend.contiguous(result)], overflowed)[0]


class _Discrete(NamedTuple):
    a: Array
    b: Array | None
    q: Array | None


@entry(0, chunkwise=False)
def discretize(
    a: Any,
    dt: Any,
    /,
    *,
    b: Any = None,
    q: Any = None,
    max_norm: float | None = None,
    engine: Engine = "auto",
) -> _Discrete:
    """The exact steps of dx = (A x + B u) dt + noise of density Q, with u held over each step.

    >>> step = tx.discretize([[0.0, 1.0], [0.0, 0.0]], 3.0, b=[0.0, 1.0], q=[[0, 0], [0, 1.0]])
    >>> step.b, step.q
    (array([4.5, 3. ]), array([[9. , 4.5],
           [4.5, 3. ]]))

    Args:
        a: Square matrices, of shape ``(..., n, n)``.
        dt: One step, or a 1-D array of them, which adds a leading axis. Every step meets every
            system. It may be negative, and without ``q`` complex.
        b: As in ``matmul``: one vector ``(n,)``, or matrices ``(..., n, m)``.
        q: Of shape ``(..., n, n)``. Its Hermitian part is used.
        max_norm: As for `expm`, a bound on the 1-norm of every A dt.
        engine: As for `expm`, for the transition matrix.

    Returns:
        A named tuple: ``a`` = exp(A dt), ``b`` = ∫ exp(As) ds B, ``q`` = ∫ exp(As) Q exp(As)ᴴ ds,
        over s from 0 to dt. The stacks broadcast. ``b`` and ``q`` are None if not given.
    """
    given = {name: x for name, x in {"b": b, "q": q}.items() if x is not None}
    operands = prepare_with_numbers(a, *given.values(), numbers=dt)
    request = operands.widen(make_request(None, "auto", max_norm, engine))
    backend, (a, *others, steps), _ = operands
    xp, n, arrays = backend.ops.xp, a.shape[-1], dict(zip(given, others, strict=True))
    check_times("dt", steps)
    if q is not None:
        check_square(arrays["q"].shape)
        if arrays["q"].shape[-1] != n:
            raise ValueError(
                f"q must hold {n} × {n} matrices, got shape {tuple(arrays['q'].shape)}"
            )
        if backend.is_complex_number(dt):
            raise ValueError("the noise needs a real dt, got a complex one")
    stacks = {name: as_columns(x, a.shape) for name, x in arrays.items()}
    batch = tuple(a.shape[:-2])
    for x in stacks.values():
        batch = batch_shape((*batch, n, n), x.shape)

    a = xp.broadcast_to(a, (*batch, n, n))
    (transition,), overflowed = at_times(backend, request, a, steps)
    ops, count, results = backend.ops_for(a, steps, *others), math.prod(batch), {"a": transition}
    with ops.guard(a):
        stacks = {name: xp.broadcast_to(x, (*batch, *x.shape[-2:])) for name, x in stacks.items()}
        flat = {
            name: xp.reshape(x, (count, *x.shape[-2:]))
            for name, x in stacks.items()
            if 0 not in (*x.shape, *steps.shape)
        }
        if "q" in flat:
            flat["q"] = 0.5 * flat["q"] + 0.5 * ops.adjoint(flat["q"])
        found: dict[str, Array] = {}
        limit = norm_limit(request.max_norm, n, ops.precision(a))
        spread = xp.reshape(steps, (*steps.shape, *[1] * a.ndim))
        if flat:
            systems, dts = xp.reshape(a, (count, n, n)), xp.reshape(steps, (-1,))
            both = integrals(ops, systems, dts, flat.get("b"), flat.get("q"), limit)
            found = dict(zip("bq", both, strict=True))
            norms = xp.reshape(ops.norm(ops.constant(systems)), (*batch, 1, 1))
            usable = ops.all_finite(a) & xp.isfinite(spread)
            usable = usable if max_norm is None else usable & (norms * xp.abs(spread) <= limit)
        for name, x in stacks.items():
            if name in flat:
                y, valid = (
                    xp.reshape(found[name], (*steps.shape, *x.shape)),
                    usable & ops.all_finite(x),
                )
                overflowed |= ops.overflowed(y, valid)
                y = operands.marked(valid, y)
            else:
                y = spread * x
            results[name] = backend.contiguous(y[..., 0] if arrays[name].ndim == 1 else y)
    delivered = dict(zip(results, operands.deliver([*results.values()], overflowed), strict=True))
    return _Discrete(delivered["a"], delivered.get("b"), delivered.get("q"))
