"""Better units for a matrix whose entries are of very different sizes.

A diagonal similarity D⁻¹ A D by powers of two changes no rounding error, only the norm.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from .._language.protocol import Column, Condition, Matrix, Scalar, Xp
from .._language.trace import COLUMN

# Each follows the matrix's paths one edge further, for one pass over it. n are enough for any path.
# The limit keeps the passes to about as many as the evaluation of a scheme makes.
_SWEEPS = 12
# A norm under 256, or under 32 times the largest diagonal entry, has at most about four needless
# squarings in it. Finding out would cost ordinary matrices more.
_LEAST_NORM, _LEAST_RATIO = 256.0, 32.0


class Balance(NamedTuple):
    weights: Column  # the diagonal of D, at most 1
    largest: Scalar  # a bound on the entries of D⁻¹ A D


def may_be_unbalanced(xp: Xp, norm: Scalar) -> Condition:
    return xp.bound > _LEAST_NORM and norm > _LEAST_NORM


def balance(xp: Xp, a: Matrix, norm: Scalar) -> Balance:
    """`iterated`, where the norm suggests that it would pay."""
    # A diagonal similarity leaves the diagonal unchanged.
    is_tried = (norm > _LEAST_NORM) & (norm > _LEAST_RATIO * xp.max(xp.abs(xp.diagonal(a))))
    return iterated(xp, a, is_tried)


def iterated(xp: Xp, a: Matrix, is_tried: Condition) -> Balance:
    """By power iteration on |A|, with maxima for sums. Where it is not tried, `largest` is ∞."""
    as_given = Balance(xp.broadcast_to(1.0, COLUMN), math.inf)

    def sweep(state: tuple[Column, Balance]) -> tuple[Column, Balance]:
        weights, best = state
        image = xp.max(xp.abs(a) * xp.as_row(weights), axis=-1)
        largest, following = xp.max(image / weights), xp.maximum(weights, image)
        is_better = is_tried & (largest < best.largest)
        best = Balance(
            xp.where(is_better, weights, best.weights), xp.where(is_better, largest, best.largest)
        )
        # The floor, four bits over the subnormal numbers, keeps a scheme's terms in range.
        return xp.clip(
            following / xp.max(following), 16 * xp.precision.least_normal, math.inf
        ), best

    sweeps = xp.setting(min(xp.n, _SWEEPS))
    return xp.branch(
        is_tried, lambda: xp.repeat(sweeps, sweep, (as_given.weights, as_given))[1], as_given
    )


def exponents_of(xp: Xp, a: Matrix, norm: Scalar) -> Column:
    """The column e ≤ 0 for which D = diag(2^e) lowers the norm, or else zeros."""
    weights, largest = balance(xp, a, norm)
    return xp.where(largest * xp.setting(2 * xp.n) < norm, xp.ceil_log2(weights), 0.0)


def similar(xp: Xp, a: Matrix, exponents: Column) -> Matrix:
    """D⁻¹ A D, for D = diag(2^e) with every difference of exponents in range."""
    return a * (xp.power_of_two(-exponents) * xp.as_row(xp.power_of_two(exponents)))
