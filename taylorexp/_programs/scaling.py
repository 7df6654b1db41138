"""Choosing s and μ in A = 2^s (X + μI), so that X is within a scheme's range."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from .._language.program import CANCELLING_NORM
from .._language.protocol import Condition, Matrix, Scalar, Xp
from .._language.status import Status
from .._schemes.ladder import Ladder
from . import cancellation, extremes, far_entries, shift
from .far_entries import Needs
from .shift import Shifted

# If the bound on the norms implies no more squarings than this, every matrix takes them all.
# Choosing s for each would double the operations, and gain no accuracy.
_UNIFORM_SQUARINGS = 2


class Scaled(NamedTuple):
    """A = 2^squarings (X + shift I)."""

    x: Matrix
    square: Matrix  # X², wherever the scheme needs it
    effective_norm: Scalar  # which chooses the scheme
    squarings: Scalar
    most_squarings: float  # a constant bound on them
    shift: Scalar = 0.0
    square_is_zero: Condition = False
    may_lose_signs: Condition = (
        False  # whether an entry that must not be negative could come out so
    )
    may_underflow: Condition = False  # whether the powers may fill with subnormal numbers
    may_cancel: Condition = False  # whether the squarings are to be checked for cancellation
    first_ratio: Scalar = 0.0  # with which that check starts


def scale(xp: Xp, a: Matrix, ladder: Ladder, shifts: bool = False) -> Scaled:
    """X, X², s and μ with A = 2^s (X + μI), where μ = 0 unless it `shifts`.

    A matrix that is not finite, or whose norm is over the limit, becomes all NaN.
    """
    theta, most = xp.setting(ladder.thetas[-1]), _squarings_for_bound(xp, ladder)
    norm, pattern = far_entries.norm_and_pattern(xp, a, ladder)
    if most <= _UNIFORM_SQUARINGS:
        return _uniformly(xp, a, ladder, norm, most)

    # Tests on A itself say which of the later stages it can skip.
    is_extreme, mean = extremes.is_extreme(xp, ladder, norm), shift.mean_of_diagonal(xp, a)
    may_shift = shifts and is_extreme | shift.may_help(xp, mean, norm)
    may_halve = is_extreme | pattern.has_far_entries | (norm > theta)
    may_cancel = cancellation.is_possible(xp, norm, pattern.least)
    # Never halve more often than the balanced form D⁻¹ A D would need.
    cap = extremes.halvings_if_balanced(xp, a, ladder, norm)

    # 1. Halve a huge A until its powers cannot overflow.
    huge = extremes.prescale(xp, a, ladder, norm, is_extreme, cap)
    xp.flag(xp.logical_not(huge.valid), Status.INVALID)

    # 2. Subtract μI.
    unshifted = Shifted(huge.x, huge.norm, 0.0)
    y = xp.branch(may_shift, lambda: shift.subtract(xp, huge.x, huge.norm), unshifted)
    far = far_entries.needs_of(xp, ladder, pattern, norm, y.norm)

    # 3. Square it, since every scheme past order 1 begins so.
    y2: Any = xp.branch(
        far.effective_norm > xp.setting(ladder.square_above), lambda: y.x @ y.x, 0.0
    )

    # 4. Halve it until ‖X²‖^½ is within θ.
    allowed = xp.minimum(cap, most) - huge.halvings
    square, halvings, square_is_zero = xp.branch(
        may_halve,
        lambda: _count_halvings(xp, ladder, y, y2, far, huge.valid, norm, allowed),
        (y2, 0.0, False),
    )
    x, square, mu = _halved(xp, halvings, y.x, square, y.mu)

    # A huge matrix is likelier to overflow than to underflow.
    may_underflow = _may_underflow(xp, pattern.least_size, norm, mean) & (huge.halvings <= 0)
    return Scaled(
        x,
        square,
        far.effective_norm,
        huge.halvings + halvings,
        most,
        mu,
        square_is_zero,
        far.may_lose_signs,
        may_underflow,
        may_cancel,
        cancellation.first_ratio(xp, may_cancel, x, norm, square_is_zero),
    )


def _uniformly(xp: Xp, a: Matrix, ladder: Ladder, norm: Scalar, squarings: float) -> Scaled:
    valid = norm <= xp.limit()
    xp.flag(xp.logical_not(valid), Status.INVALID)
    x = xp.rescaled(a, xp.where(valid, 2.0**-squarings, math.nan), direction=1.0)
    return Scaled(x, x @ x, math.inf if ladder.entrywise else xp.bound, squarings, squarings)


def _squarings_for_bound(xp: Xp, ladder: Ladder) -> float:
    if xp.bound == math.inf:
        return math.inf
    theta = ladder.thetas[-1]
    # Finite entries cannot add up to more than this.
    log_norm = min(xp.precision.max_exponent + math.log2(2 * xp.n), math.log2(max(xp.bound, theta)))
    return float(math.ceil(log_norm - math.log2(theta)))


def _count_halvings(
    xp: Xp,
    ladder: Ladder,
    y: Shifted,
    square: Matrix,
    far: Needs,
    valid: Condition,
    norm: Scalar,
    most: Scalar,
) -> tuple[Matrix, Scalar, Condition]:
    """Y² without its noise; ⌈log₂ (β / θ)⌉ for β = ‖Y²‖^½, from 0 to `most`; and whether Y² = 0.

    β can stand in for ‖Y‖, since ‖Y^k‖ ≤ ‖Y‖ β^(k−1) for every k. `norm` is that of A.
    """
    is_over = far.effective_norm > xp.setting(ladder.thetas[-1])

    def counted() -> tuple[Matrix, Scalar, Condition]:
        counts = valid & is_over
        measured = square, xp.where(counts, xp.norm(square), 1.0)
        may_be_noise = xp.bound > CANCELLING_NORM and norm > CANCELLING_NORM
        clean, size = xp.branch(may_be_noise, lambda: _without_noise(xp, y, *measured), measured)
        theta = far_entries.lowered_theta(xp, ladder, size, far.bits)
        needed = xp.clip(xp.ceil(0.5 * xp.ceil_log2(size * (1 / (theta * theta)))), 0, math.inf)
        return clean, xp.where(counts, xp.minimum(needed, most), 0), xp.equal(size, 0)

    return xp.branch(is_over, counted, (square, 0.0, False))


def _without_noise(
    xp: Xp, y: Shifted, square: Matrix, square_norm: Scalar
) -> tuple[Matrix, Scalar]:
    """Y² and its norm, or zeros where |Y²|_ij ≤ 16 u |Y_ij| (|Y_ii| + |Y_jj|) in every entry.

    Those are two of the entry's terms, and 16 allows for the rounding of the others. A fused
    multiply-add leaves such noise where the products of a nilpotent matrix cancel.
    """
    # Double-double is sure of 1.75 times the bits of the working precision.
    noise = 2.0 ** (4 - xp.precision.bits * (1.75 if xp.context.will_widen else 1))
    is_small = square_norm <= noise * y.norm * (2 * y.norm)  # which follows, and is quicker

    def entry_by_entry() -> tuple[Matrix, Scalar]:
        diagonal = xp.abs(xp.diagonal(y.x))
        has_signal = xp.any(xp.abs(square) > noise * xp.abs(y.x) * (diagonal + xp.as_row(diagonal)))
        is_noise = is_small & xp.logical_not(has_signal)
        return xp.corrected(square, is_noise, 0.0), xp.where(is_noise, 0.0, square_norm)

    return xp.branch(is_small, entry_by_entry, (square, square_norm))


def _halved(
    xp: Xp, k: Scalar, y: Matrix, square: Matrix, mu: Scalar
) -> tuple[Matrix, Matrix, Scalar]:
    """Y / 2^k, Y² / 4^k and μ / 2^k.

    The direction of a derivative could underflow, so `doubled` halves that later, step by step.
    """

    def halved() -> tuple[Matrix, Matrix, Scalar]:
        factor = xp.power_of_two(-k)
        quartered = xp.rescaled(square, factor * factor, direction=factor)
        return xp.rescaled(y, factor, direction=1.0), quartered, mu * factor

    return xp.branch(k > 0, halved, (y, square, mu))


def _may_underflow(xp: Xp, least_size: Scalar, norm: Scalar, mean: Scalar) -> Condition:
    """Whether an entry is under 2^−24 of the norm, which is zero to single precision, as in a band.

    Or whether the matrix decays by e^−(max_exponent / 2), which is most of the dtype's range.
    """
    return (least_size <= 2.0**-24 * norm) | (xp.real(mean) < -0.5 * xp.precision.max_exponent)
