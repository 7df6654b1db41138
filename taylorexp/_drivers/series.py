"""The terms of a Taylor series, for the functions that share them among many times."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from .._engines.portable.operations import Operations
from .._engines.request import Array
from .._schemes.ladder import Precision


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


def rays_of(times: np.ndarray, chosen: np.ndarray, precision: Precision) -> Iterator[np.ndarray]:
    """The indices of the chosen times on each ray from 0, nearest first."""
    (indices,) = np.nonzero(chosen)
    if indices.size < 2:
        yield from [indices] * indices.size
        return
    angles = np.angle(times[indices] + 0.0)
    # Rounding scatters the times of a ray a little. The real ones keep to themselves.
    angles = np.where(times[indices].imag == 0, np.abs(angles) + 8, angles)
    indices, first = indices[np.argsort(angles)], 0
    angles.sort()
    while first < indices.size:
        # The width is from the ray's first angle: small gaps between neighbours can add up.
        last = int(angles.searchsorted(angles[first] + 2.0 ** (4 - precision.bits), "right"))
        ray, first = indices[first:last], last
        yield ray[np.argsort(np.abs(times[ray]), kind="stable")]


def read_times(ops: Operations, t: Array) -> np.ndarray:
    """In double precision."""
    times = ops.read_all(t)
    return times.astype(np.result_type(times, float))
