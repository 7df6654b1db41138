"""Keeping the digits of entries that only a long path in the matrix's graph reaches.

An entry ℓ edges away starts at A^ℓ / ℓ!, so a scheme of order m leaves it only m − ℓ orders. That
matters where no entry off the diagonal is negative: nothing cancels, so every entry can be right.
The bound that these rules are held to is 30 (n + ‖A‖) u, in tests/programs/test_rules.py.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from .._language.protocol import Condition, Matrix, Scalar, Xp
from .._schemes.ladder import Ladder

# Entries off the diagonal that are all this share of the norm need no further bits. The backward
# error u ‖A‖ is then at most 4u of each.
_EVEN_SHARE = 0.25
# Where a factor decays by more than e^-1.6, its terms cancel by e^3.2 = 25, near the bound's 30.
_MOST_DECAY = 1.6
# An entry under this share of the norm is within 16 rounding errors of zero in single precision.
_NEARLY_ZERO = 2.0**-20


class Pattern(NamedTuple):
    """Off the diagonal: the least entry, or -1 for a complex matrix, and the least size."""

    least: Scalar
    least_size: Scalar
    has_far_entries: Condition  # whether there is a zero, or no negative entry and a small one


class Needs(NamedTuple):
    """What the far entries of a matrix ask for."""

    effective_norm: Scalar  # which chooses the scheme
    bits: Scalar  # of backward error, beyond the unit roundoff
    may_lose_signs: (
        Condition  # whether a scheme's errors could turn an entry negative that must not be
    )


def norm_and_pattern(xp: Xp, a: Matrix, ladder: Ladder) -> tuple[Scalar, Pattern]:
    norm = xp.norm(a)
    if not ladder.entrywise or xp.bound < math.inf:
        return norm, Pattern(-1.0, math.inf, False)
    least = -1.0 if xp.is_complex(a) else xp.min_off_diagonal(a)
    least_size = xp.min_off_diagonal(xp.abs(a))
    small = math.inf if xp.context.differentiated else _EVEN_SHARE * norm
    has_far_entries = least_size <= xp.minimum(xp.clip(least, 0.0, math.inf), small)
    return norm, Pattern(least, least_size, has_far_entries)


def needs_of(xp: Xp, ladder: Ladder, pattern: Pattern, norm: Scalar, shifted_norm: Scalar) -> Needs:
    """`norm` is that of the matrix as it was given, to which the pattern belongs."""
    most_bits = 1.9 * xp.precision.max_exponent  # the normal range is 2 max_exponent − 2 bits
    if ladder.entrywise and xp.bound < math.inf:
        # Under a bound all the squarings run anyway, so treat every matrix as having far entries.
        return Needs(math.inf, most_bits * bool(_path_allowance(xp, ladder)), False)

    def needs() -> Needs:
        least, least_size, _ = pattern
        # bits = log₂ (‖A‖ / least). An entry of a derivative can be as small as the product of two
        # such shares, at any norm; 16 is a margin of four bits for each.
        size, factors = (
            (16 * (1 + norm), 2) if xp.context.differentiated else (_EVEN_SHARE * norm, 1)
        )
        floor = xp.precision.least_normal * 2.0**xp.precision.bits  # u times it is still normal
        bits = xp.ceil_log2(size) - xp.ceil_log2(xp.abs(least) + floor)
        counts = (least >= 0) & (bits > 0) & (xp.setting(_path_allowance(xp, ladder)) > 0)
        bits = xp.where(counts, xp.clip(bits, 0, most_bits) * factors, 0)
        # A matrix that needs more bits takes order 4 or more, where halving the norm gains four.
        past_order_2 = 4 * 2.0 ** (-xp.precision.bits / 2)  # that order's θ is √(6u)
        raised = shifted_norm * xp.power_of_two(xp.ceil(0.25 * bits))
        raised = xp.where(bits > 0, xp.clip(raised, past_order_2, math.inf), shifted_norm)
        # A zero off the diagonal gets the top scheme, whatever the signs.
        raised = xp.where(least_size > 0, raised, math.inf)
        return Needs(raised, bits, (least >= 0) & (least <= _NEARLY_ZERO * norm))

    return xp.branch(pattern.has_far_entries, needs, Needs(shifted_norm, 0.0, False))


def lowered_theta(xp: Xp, ladder: Ladder, square_norm: Scalar, bits: Scalar) -> Scalar:
    """The top scheme's θ, lowered for the longest path or for the `bits`. Either is enough."""
    theta = xp.setting(ladder.thetas[-1])

    def lowered() -> Scalar:
        beta = xp.clip(xp.sqrt(square_norm), 2.0**-40, math.inf)  # a floor to divide by
        for_paths = 1 + xp.setting(_path_allowance(xp, ladder)) / beta
        exponent = bits * (1 / ladder.schemes[-1].order)
        ceiling = xp.ceil(exponent)
        for_bits = xp.power_of_two(ceiling) * (1 - 0.5 * (ceiling - exponent))  # ≥ 2^exponent
        least = theta / xp.minimum(for_paths, for_bits)
        return xp.where(bits > 0, xp.clip(least, 0, _MOST_DECAY), theta)

    return xp.branch(bits > 0, lowered, theta)


def keep_signs(xp: Xp, may_lose_signs: Condition, x: Matrix) -> Matrix:
    """Zeroes what errors have made negative off the diagonal."""

    def mended() -> Matrix:
        off_diagonal = xp.plus_diagonal(x, math.inf)
        return xp.corrected(x, may_lose_signs & (off_diagonal < 0), 0.0)

    return xp.branch(may_lose_signs, mended, x)


def _path_allowance(xp: Xp, ladder: Ladder) -> float:
    return ladder.path_allowance(xp.n, xp.context.differentiated)
