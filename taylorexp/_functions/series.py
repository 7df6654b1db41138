"""The terms of a Taylor series, for the functions that share them among many times."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from .._engines.portable.operations import Operations
from .._engines.request import Array


def terms(
    ops: Operations, first: Array, following: Callable[[Array, int], Array], most: int, stops: bool
) -> Iterator[Array]:
    """Up to term `most`; or if it `stops`, until one counts in no entry."""
    xp, roundoff = ops.xp, 2.0 ** -ops.precision(first).bits
    term, floor = first, 0.0
    yield term
    for k in range(1, most + 1):
        if stops:
            size = xp.abs(ops.constant(term))
            if not (ops.may_hold if ops.on_host else xp.any)(size > floor):
                return
            floor = floor + size * roundoff
        term = following(term, k)
        yield term


def powers(ops: Operations, x: Array, count: int) -> Array:
    """x^0 to x^(count - 1) along a new first axis, in about log₂ count steps."""
    xp = ops.xp
    result, factor = xp.stack([xp.ones_like(x), x]), x
    while result.shape[0] < count:
        factor = factor * factor
        needed = min(result.shape[0], count - result.shape[0])
        result = xp.concat([result, result[:needed, ...] * factor])
    return result[:count, ...]
