"""What the entries off the diagonal say of a matrix: its zeros, its signs and its units."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from ..._schemes.ladder import FAR_ENTRIES_UP_TO
from .. import rules
from ..request import Array
from .operations import Operations


class Pattern(NamedTuple):
    """Of each matrix, off the diagonal: the least entry, -1 if complex, and the least size."""

    least: Array
    least_size: Array

    def is_notable(self, ops: Operations, norm: Array | None = None) -> Array:
        """Whether there is a zero; or no negative entry, and one small beside the norm if given."""
        most = ops.clip(self.least, 0.0, math.inf)
        most = most if norm is None else ops.xp.minimum(most, rules.EVEN_SHARE * norm)
        return self.least_size <= most


class Needs(NamedTuple):
    """What the pattern of each matrix asks for. With no `bits`, it is all of the ladder's reach."""

    least_size: Array | None = None
    bits: Array | None = None
    nonnegative: Array | None = None


def may_be_notable(ops: Operations, x: Array) -> bool:
    """On the host, a dense stack of mixed signs is cleared sooner than its pattern is found."""
    if not ops.on_host:
        return True
    zero, first_rows = ops.zero_off_diagonal(x), min(x.shape[-1], 1 + 24 // x.shape[-1])

    def lacks_a_negative(rows: int) -> bool:
        return ops.may_hold(~ops.xp.any(x[:, :rows, :] < zero[:rows, :], axis=(1, 2)))

    # A few rows nearly always show one, and zeros are rare even on the diagonal.
    if not ops.is_complex(x) and all(map(lacks_a_negative, sorted({first_rows, x.shape[-1]}))):
        return True
    return ops.may_hold(x == 0) and ops.may_hold(x == zero)


def pattern_of(ops: Operations, x: Array) -> Pattern:
    entries = ops.off_diagonal(ops.constant(x))
    size = ops.least_size(entries)
    return Pattern(ops.xp.full_like(size, -1.0) if ops.is_complex(x) else ops.least(entries), size)


def finite_diagonal(ops: Operations, x: Array) -> Array | None:
    """The diagonals, if the matrices are large, on the host, finite, and have nothing else."""
    if x.shape[-1] <= FAR_ENTRIES_UP_TO or not ops.on_host or ops.may_hold(x[:, 0, 1:] != 0):
        return None
    xp, entries = ops.xp, ops.diagonal(x)
    if xp.count_nonzero(x != 0) > xp.count_nonzero(entries) or ops.may_hold(~xp.isfinite(entries)):
        return None
    return entries


def keep_signs(ops: Operations, nonnegative: Array | None, x: Array) -> Array:
    """Zeroes what errors have made negative off the diagonal of these matrices."""
    if nonnegative is None or not ops.may_hold(negative := x < ops.zero_off_diagonal(x)):
        return x
    wrong = nonnegative[:, None, None] & negative
    return ops.xp.where(wrong, 0.0, x) if ops.may_hold(wrong) else x


def most_halvings(ops: Operations, x: Array, norm: Array, theta: float) -> Array | None:
    """A limit for each matrix of mixed units whose small entries would not survive the halving."""
    xp, precision, n = ops.xp, ops.precision(x), x.shape[-1]
    sizes = xp.abs(ops.constant(x))
    loses = xp.any(rules.halving_loses(sizes, norm[:, None, None], precision), axis=(1, 2))
    if not ops.may_hold(loses):
        return None

    def sweep(_: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        gauge, growth = state
        image = xp.max(sizes * gauge[:, None, :], axis=-1)
        ratio, weights = xp.max(image / gauge, axis=-1), xp.maximum(gauge, image)
        gauge = rules.next_gauge(ops, weights, xp.max(weights, axis=-1, keepdims=True), precision)
        return gauge, xp.where(ratio < growth, ratio, growth)

    start = xp.ones_like(sizes[..., 0]), xp.full_like(norm, math.inf)
    _, growth = ops.repeat(min(n, rules.GAUGE_SWEEPS), sweep, start)
    return xp.where(loses, rules.gauged_halvings(ops, growth, float(n), theta), math.inf)


def is_flushed(ops: Operations, x: Array, reduced_norm: Array, most: Array | None) -> Array:
    xp, precision = ops.xp, ops.precision(x)
    most = xp.full_like(reduced_norm, math.inf) if most is None else most
    below = rules.flushed_below(ops, reduced_norm, most, precision)[:, None, None]
    return xp.any(rules.is_flushed(xp.abs(ops.constant(x)), below, precision), axis=(1, 2))
