"""The second derivative of a function, from the first of a block matrix."""

from __future__ import annotations

import math
from collections.abc import Callable

from .._engines.portable.operations import Operations
from .._engines.request import HALF_BITS, Array, Request, name_of, norm_limit
from .._language.derivative import DIRECTION_SHRINK, direction_scales


def second_derivative(
    ops: Operations,
    derivative: Callable[[Request, Array, Array], Array],
    request: Request,
    a: Array,
    e: Array,
    g: Array,
) -> Array:
    """Of L(A, E) along G: the top right block of L([[A, E], [0, A]], diag(G, G)).

    E is brought to a norm of 1/2 to 1, so that it neither costs squarings nor, at A = 0, leaves
    the degree too low.
    """
    xp, n, precision = ops.xp, a.shape[-1], ops.precision(a)
    if n == 0:
        return a * e * g
    if name_of(a.dtype) in HALF_BITS:
        wide = (xp.astype(x, xp.float32) for x in (a, e, g))
        return xp.astype(second_derivative(ops, derivative, request, *wide), a.dtype)
    size = ops.norm(ops.constant(e) * DIRECTION_SHRINK)[..., None, None]
    shrink, restore = direction_scales(ops, size, precision)
    # A zero direction has no scale, and a derivative with respect to it must not overflow.
    shrink, restore = (xp.where(size == 0, 1.0, scale) for scale in (shrink, restore))
    if request.max_norm is not None:
        limit = norm_limit(request.max_norm, n, precision)
        shrink = xp.where(ops.norm(ops.constant(a))[..., None, None] <= limit, shrink, math.nan)
        request = request._replace(max_norm=request.max_norm + 4)

    def upper(diagonal: Array, corner: Array) -> Array:
        rows = [diagonal, corner], [xp.zeros_like(diagonal), diagonal]
        return ops.concat([ops.concat(row, -1) for row in rows], -2)

    block = derivative(request, upper(a, e * shrink), upper(g, xp.zeros_like(g)))
    return block[..., :n, n:] * restore
