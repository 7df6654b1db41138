"""The decisions made for each matrix, for every engine.

Each rule works elementwise, on arrays with one number per matrix or on a kernel's symbols.
"""

from __future__ import annotations

import math
from typing import Any, Protocol

from .._schemes.ladder import Precision
from .request import Array

# A direction is measured after this factor, so that its column sums cannot overflow.
DIRECTION_SHRINK = 2.0**-16
# `trace_cancels` holds for no matrix of a smaller norm.
CANCELLING_NORM = 64.0
# Entries off the diagonal that are all this share of the norm need no `spread_bits`.
EVEN_SHARE = 0.25
# Where a factor decays by more than e^-1.6, the scheme's terms cancel too much for such entries.
_MOST_DECAY = 1.6
# `gauged_halvings` follows paths of up to this many steps.
GAUGE_SWEEPS = 12


class Arithmetic(Protocol):
    """An Array API namespace, and the operations that it lacks or does slowly."""

    @property
    def xp(self) -> Any: ...
    def is_complex(self, x: Array) -> bool: ...
    def complex(self, real: Array, imag: Array) -> Array: ...
    def ceil_log2(self, x: Array) -> Array: ...
    def power_of_two(self, exponent: Array) -> Array: ...
    def clip(self, x: Array, low: float, high: float) -> Array: ...
    def zero_unless(self, condition: Array, finite: Array) -> Array: ...


def norm_limit(max_norm: float | None, n: int, precision: Precision) -> float:
    """The largest computed norm that counts as within `max_norm`, rounding allowed for."""
    if max_norm is None:
        return math.inf
    limit = max_norm * (1 + (2 * n + 8) * 2.0**-precision.bits)
    return limit if limit / 2 < 2.0 ** (precision.max_exponent - 1) * (1 - 2.0**-23) else math.inf


def first_halvings(m: Arithmetic, reduced_norm: Array) -> Array:
    """Halvings that keep the powers from overflowing, given the norm over 2^headroom."""
    return m.clip(m.ceil_log2(reduced_norm), 0.0, math.inf)


def further_halvings(m: Arithmetic, square_norm: Array, theta: Array) -> Array:
    """Halvings that bring β = ‖A²‖^(1/2) down to θ.

    β can stand in for ‖A‖ in the relative backward error, since ‖A^k‖ ≤ ‖A‖ β^(k-1) for every k.
    """
    return m.clip(m.xp.ceil(0.5 * m.ceil_log2(square_norm * (1 / (theta * theta)))), 0.0, math.inf)


def spread_bits(
    m: Arithmetic, norm: Array, least: Array, precision: Precision, derivative: bool
) -> Array:
    """The further bits of backward error that leave every entry off the diagonal its own digits.

    `least` is the least of those entries. There is no need where one is negative, for then terms
    cancel. An entry of a derivative can be as small as the product of two of them.
    """
    size = 16.0 * (1.0 + norm) if derivative else EVEN_SHARE * norm
    floor = precision.least_normal * 2.0**precision.bits
    bits = m.ceil_log2(size) - m.ceil_log2(m.xp.abs(least) + floor)
    bits = m.xp.where((least >= 0.0) & (bits > 0.0), bits, 0.0)
    return m.clip(bits, 0.0, 1.9 * precision.max_exponent) * (2.0 if derivative else 1.0)


def choosing_norm(
    m: Arithmetic, norm: Array, least_size: Array, bits: Array, precision: Precision
) -> Array:
    """The norm that chooses the scheme: a low degree leaves out what only a long walk reaches.

    A zero off the diagonal gets the top scheme. `spread_bits` get order 4 at least, where each
    halving of the norm gains four of them.
    """
    raised = norm * m.power_of_two(m.xp.ceil(0.25 * bits))
    past_order_2 = 4 * 2.0 ** (-precision.bits / 2)
    norm = m.xp.where(bits > 0.0, m.clip(raised, past_order_2, math.inf), norm)
    return m.xp.where(least_size > 0.0, norm, math.inf)


def far_theta(
    m: Arithmetic, theta: Array, square_norm: Array, bits: Array | None, order: Array, reach: Array
) -> Array:
    """θ, lowered for the `spread_bits` or for the ladder's `reach`. Either is enough."""
    factor = 1.0 + reach / m.clip(m.xp.sqrt(square_norm), 2.0**-40, math.inf)
    if bits is None:
        return m.clip(theta / factor, 0.0, _MOST_DECAY)
    exponent = bits / order
    whole = m.xp.ceil(exponent)
    power = m.power_of_two(whole) * (1.0 - 0.5 * (whole - exponent))  # 2^exponent, from above
    lowered = theta / m.xp.where(factor < power, factor, power)
    return m.xp.where(bits > 0.0, m.clip(lowered, 0.0, _MOST_DECAY), theta)


def may_turn_negative(norm: Array, least: Array) -> Array:
    """Whether a scheme's errors can outweigh an entry off the diagonal, where none is negative."""
    return (least >= 0.0) & (least <= 2.0**-20 * norm)


def may_fade(least_size: Array, norm: Array, real_mean: Array, precision: Precision) -> Array:
    """Whether the powers may fill with subnormal numbers, as banded and damped matrices' do."""
    return (least_size <= 2.0**-24 * norm) | (real_mean < -0.5 * precision.max_exponent)


def halving_loses(size: Array, norm: Array, precision: Precision) -> Array:
    """Whether halving by the norm would take an entry of this size out of the normal numbers."""
    large = norm > 2.0**precision.bits
    return large & (size > 0.0) & (size < precision.least_normal * 2.0**8 * norm)


def flushed_below(m: Arithmetic, reduced_norm: Array, most: Array, precision: Precision) -> Array:
    """The size under which the halvings make an entry subnormal, if the processor flushes those.

    It is zero if not. `reduced_norm` is over 2^headroom, and `most` a limit on the halvings.
    """
    flushes = m.clip(reduced_norm, 0.5, 1.0) * precision.least_normal * 0.25 <= 0.0
    halvings = m.clip(m.ceil_log2(reduced_norm), 0.0, math.inf) + precision.headroom
    exponent = m.xp.where(most < halvings, most, halvings) + (2.0 - precision.max_exponent)
    return m.xp.where(flushes, m.power_of_two(exponent), 0.0)


def is_flushed(size: Array, below: Array, precision: Precision) -> Array:
    """Whether an entry that counts would be lost. Such a matrix gives NaN."""
    return (size > 2.0**-precision.bits) & (size < below)


def next_gauge(m: Arithmetic, weight: Array, largest: Array, precision: Precision) -> Array:
    """A weight of the gauge, over the largest. The floor keeps the scheme's terms in range."""
    return m.clip(weight / largest, 16 * precision.least_normal, math.inf)


def gauged_halvings(m: Arithmetic, growth: Array, n: Array, theta: Array) -> Array:
    """Halvings that are enough where |A_ij| v_j ≤ growth v_i, for a gauge v of positive weights.

    That bounds the norm of A in other units, and no scheme can tell A's units. The 2n is for the
    far entries, which may be the largest in the units given.
    """
    return m.clip(m.ceil_log2(n * (growth + 2.0) / theta), 0.0, math.inf)


def is_rounding_noise(
    square_size: Array, size: Array, diagonal_sizes: Array, precision: Precision
) -> Array:
    """Whether an entry of A² is no more than the rounding errors of the sum that made it.

    The sizes are |A²|_ij, |A|_ij and |A|_ii + |A|_jj. Where every entry passes, the square is taken
    for zero: a fused multiply-add leaves noise where the products of a nilpotent matrix cancel.
    Such a matrix passes with ‖A²‖, ‖A‖ and 2 ‖A‖ as well, which is the cheaper test.
    """
    return square_size <= 2.0 ** (4 - precision.bits) * size * diagonal_sizes


def shift_may_halve(m: Arithmetic, mean: Array, norm: Array) -> Array:
    """A cheap test that every matrix passes for which `shift_halves` holds."""
    return m.xp.abs(mean) > 0.5 * norm


def shift_halves(m: Arithmetic, mean: Array, norm: Array, shifted_norm: Array) -> Array:
    """Whether taking out the mean of the diagonal halves the norm, and safely.

    The second test keeps a diagonal entry much smaller than the mean from being rounded away.
    """
    return (shifted_norm <= 0.5 * norm) & (shifted_norm < 0.75 * m.xp.abs(mean))


def trace_cancels(m: Arithmetic, mean: Array, norm: Array, least_diagonal: Array) -> Array:
    """Whether the mean is small beside every diagonal entry, yet may dominate ‖A²‖.

    Taking it out is harmless then, and spares μI + N, with N² = 0, the squarings that would
    magnify its rounding errors.
    """
    size = m.xp.abs(mean)
    return (CANCELLING_NORM * size <= least_diagonal) & (size * norm > CANCELLING_NORM)


def undo_shift(m: Arithmetic, shift: Array) -> tuple[Array, Array, Array]:
    """(factor, term, near) with e^shift (I + F) = near I + (factor F + term I)."""
    xp = m.xp
    if m.is_complex(shift):
        # From real functions, since CuPy's complex expm1 is exp - 1 and a kernel has none.
        x, y = xp.real(shift), xp.imag(shift)
        size, cos, sin, half = xp.exp(x), xp.cos(y), xp.sin(y), xp.sin(0.5 * y)
        factor = m.complex(size * cos, size * sin)
        change = m.complex(xp.expm1(x) * cos - 2.0 * half * half, size * sin)
    else:
        factor, change = xp.exp(shift), xp.expm1(shift)
    near = m.xp.abs(change) < 0.5
    return factor, m.xp.where(near, change, factor), near


def has_decayed(m: Arithmetic, diagonal: Array) -> Array:
    """Whether 1 + F_ii is so small that holding it as that sum loses its digits."""
    return m.xp.abs(diagonal + 1.0) < 0.5


def released_ones(m: Arithmetic, diagonal: Array, ones: Array) -> Array:
    """The ones to move from d into F, in diag(d) + F, so that a decaying entry keeps its digits."""
    return m.zero_unless(has_decayed(m, diagonal), ones)


def direction_scales(
    m: Arithmetic, size: Array, precision: Precision, differentiated: bool = False
) -> tuple[Array, Array]:
    """Powers of two that take a direction to a norm near one, and its derivative back.

    `size` is the norm times DIRECTION_SHRINK. The first is NaN for a direction that is not finite.
    If the scaling is itself `differentiated`, it is kept mild, so that tangents stay in range.
    """
    limit = precision.max_exponent / 4 if differentiated else precision.max_exponent - 2.0
    exponent = m.clip(m.ceil_log2(size) - math.log2(DIRECTION_SHRINK), -limit, limit)
    return m.power_of_two(-exponent) + 0.0 * size, m.power_of_two(exponent)
