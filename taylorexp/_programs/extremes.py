"""Matrices whose powers cannot be formed as they stand: huge, over the limit, or not finite."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from .._machine.trace import COLUMN
from .._schemes.ladder import Ladder

# Balancing follows paths of up to this many steps, each at the cost of a pass over the matrix.
_BALANCING_SWEEPS = 12


class Prescaled(NamedTuple):
    """A = 2^halvings X. An X that is not valid is all NaN, and its norm counts as 0."""

    x: Any
    norm: Any
    valid: Any
    halvings: Any
    most_halvings: Any  # that its small entries can bear, these included


def is_extreme(xp: Any, ladder: Ladder, norm: Any) -> Any:
    return xp.logical_not(norm <= xp.minimum(xp.limit(), _ordinary_norm(xp, ladder)))


def prescale(xp: Any, a: Any, ladder: Ladder, norm: Any) -> Prescaled:
    """Halves A until its norm is at most 2^headroom, where no cube overflows."""
    valid = norm <= xp.limit()
    if xp.bound <= _ordinary_norm(xp, ladder):
        return Prescaled(
            a * xp.where(valid, 1.0, math.nan), xp.where(valid, norm, 0), valid, 0.0, math.inf
        )
    reduced = xp.norm(a * 2.0**-ladder.headroom)  # the norm itself may have overflowed
    # Padé's pivoting depends on the units.
    most = math.inf if ladder.schemes[-1].denominator else _most_halvings(xp, a, ladder, norm)
    needed = xp.clip(xp.ceil_log2(reduced), 0, math.inf)
    is_lost = _is_flushed(xp, a, xp.minimum(needed + ladder.headroom, most))
    valid = valid & (reduced < math.inf) & xp.logical_not(is_lost)
    halvings = xp.where(valid, xp.minimum(needed, most), 0)
    x = xp.with_derivative(a * xp.where(valid, xp.power_of_two(-halvings), math.nan), a)
    return Prescaled(x, xp.where(valid, xp.norm(x), 0), valid, halvings, most)


def _ordinary_norm(xp: Any, ladder: Ladder) -> float:
    """Up to 1/u, no entry that counts is near enough to underflow for the halvings to harm it."""
    return 2.0 ** min(xp.precision.bits, ladder.headroom)


def _most_halvings(xp: Any, a: Any, ladder: Ladder, norm: Any) -> Any:
    """In mixed units, halving by the norm would take the small entries out of the normal range.

    A diagonal scaling changes no rounding, so the norm in better units serves as well. Where
    |A_ij| v_j ≤ g v_i for positive weights v, that norm is at most n g. Power iteration finds v.
    """
    sizes, least_normal = xp.abs(a), xp.precision.least_normal
    # The 2^8 leaves room for the squarings that far entries add.
    at_risk = (sizes > 0) & (sizes < least_normal * 2.0**8 * norm)
    loses = xp.any(at_risk) & (norm > 2.0**xp.precision.bits)

    def sweep(state: tuple[Any, Any]) -> tuple[Any, Any]:
        weights, growth = state
        image = xp.max(xp.abs(a) * xp.as_row(weights), axis=-1)
        ratio, weights = xp.max(image / weights), xp.maximum(weights, image)
        # The floor keeps the scheme's terms in range.
        weights = xp.clip(weights / xp.max(weights), 16 * least_normal, math.inf)
        return weights, xp.where(ratio < growth, ratio, growth)

    def in_better_units() -> Any:
        sweeps = xp.setting(min(xp.n, _BALANCING_SWEEPS))
        _, growth = xp.repeat(sweeps, sweep, (xp.broadcast_to(1.0, COLUMN), math.inf))
        # The 2n is for the far entries, which may be the largest in the units given.
        size = (growth + 2) * xp.setting(xp.n / ladder.thetas[-1])
        return xp.where(
            loses & (size < math.inf), xp.clip(xp.ceil_log2(size), 0, math.inf), math.inf
        )

    return xp.branch(loses, in_better_units, math.inf)


def _is_flushed(xp: Any, a: Any, halvings: Any) -> Any:
    """Whether an entry over u would become subnormal, on a processor that flushes those to zero."""
    precision, roundoff = xp.precision, 2.0**-xp.precision.bits
    if xp.bound * precision.least_normal * 16 <= roundoff:
        return False
    # A quarter of the least normal number, made from the data so that no compiler works it out.
    flushes = xp.clip(halvings, 0.5, 1) * precision.least_normal * 0.25 <= 0
    below = xp.where(flushes, xp.power_of_two(halvings + (2 - precision.max_exponent)), 0)
    return xp.branch(
        below > roundoff, lambda: xp.any((xp.abs(a) > roundoff) & (xp.abs(a) < below)), False
    )
