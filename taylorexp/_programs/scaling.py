"""Choosing s and μ in A = 2^s (X + μI), so that X is within a scheme's range."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from .._machine.program import CANCELLING_NORM
from .._schemes.ladder import Ladder
from . import cancellation, extremes, far_entries, shift

# If the bound on the norms implies no more squarings than this, every matrix takes them all.
# Choosing s for each would double the operations, and gain no accuracy.
_UNIFORM_SQUARINGS = 2


class Scaled(NamedTuple):
    """A = 2^squarings (X + shift I)."""

    x: Any
    square: Any  # X², wherever the scheme needs it
    effective_norm: Any  # which chooses the scheme
    squarings: Any
    most_squarings: float  # a constant bound on them
    shift: Any = 0.0
    square_is_zero: Any = False
    may_lose_signs: Any = False  # whether an entry that must not be negative could come out so
    may_underflow: Any = False  # whether the powers may fill with subnormal numbers
    may_cancel: Any = False  # whether the squarings are to be checked for cancellation
    first_ratio: Any = 0.0  # with which that check starts


def scale(xp: Any, a: Any, ladder: Ladder, shifts: bool = False) -> Scaled:
    """A matrix that is not finite, or whose norm is over the limit, becomes all NaN."""
    theta, most = xp.setting(ladder.thetas[-1]), _squarings_for_bound(xp, ladder)
    norm, pattern = far_entries.norm_and_pattern(xp, a, ladder)
    if most <= _UNIFORM_SQUARINGS:
        xp.require(valid := norm <= xp.limit())
        x = xp.rescaled(a, xp.where(valid, 2.0**-most, math.nan), direction=1.0)
        return Scaled(x, x @ x, math.inf if ladder.entrywise else xp.bound, most, most)

    # Tests on A itself say which of the later stages it can skip.
    is_extreme, mean = extremes.is_extreme(xp, ladder, norm), shift.mean_of_diagonal(xp, a)
    may_shift = shifts and is_extreme | shift.may_help(xp, mean, norm)
    may_halve = is_extreme | pattern.has_far_entries | (norm > theta)
    may_cancel = cancellation.is_possible(xp, norm, pattern.least)

    # 1. Halve a huge A until its powers cannot overflow. Its balanced form caps all the halvings.
    cap = extremes.halvings_if_balanced(xp, a, ladder, norm)
    x, x_norm, valid, first_halvings = extremes.prescale(xp, a, ladder, norm, is_extreme, cap)
    xp.require(valid)

    # 2. Subtract μI.
    x, x_norm, mu = xp.branch(may_shift, lambda: shift.subtract(xp, x, x_norm), (x, x_norm, 0.0))

    # 3. Form X², which every scheme but the cheapest begins with.
    far = far_entries.needs_of(xp, ladder, pattern, norm, x_norm)
    square = xp.branch(far.effective_norm > xp.setting(ladder.square_above), lambda: x @ x, 0.0)

    # 4. Halve X until β = ‖X²‖^½ is within θ. That is enough, as ‖X^k‖ ≤ ‖X‖ β^(k−1) for every k.
    def halved(is_over: Any) -> tuple[Any, ...]:
        clean, square_norm = _measured(xp, x, x_norm, square, is_over, norm)
        own_theta = far_entries.lowered_theta(xp, ladder, square_norm, far.bits)
        needed = xp.ceil(0.5 * xp.ceil_log2(square_norm * (1 / (own_theta * own_theta))))
        allowed = xp.minimum(cap, most) - first_halvings
        times = xp.where(is_over, xp.minimum(xp.clip(needed, 0, math.inf), allowed), 0)
        return _halved(xp, times, x, clean, mu), times, xp.equal(square_norm, 0)

    def halved_if_over() -> tuple[Any, ...]:
        is_over = far.effective_norm > theta
        return xp.branch(is_over, lambda: halved(valid & is_over), as_it_is)

    as_it_is = (x, square, mu), 0.0, False
    (x, square, mu), halvings, square_is_zero = xp.branch(may_halve, halved_if_over, as_it_is)

    # A prescaled matrix is likelier to overflow than to underflow.
    may_underflow = _may_underflow(xp, pattern.least_size, norm, mean) & (first_halvings <= 0)
    return Scaled(
        x,
        square,
        far.effective_norm,
        first_halvings + halvings,
        most,
        mu,
        square_is_zero,
        far.may_lose_signs,
        may_underflow,
        may_cancel,
        cancellation.first_ratio(xp, may_cancel, x, norm, square_is_zero),
    )


def _squarings_for_bound(xp: Any, ladder: Ladder) -> float:
    if xp.bound == math.inf:
        return math.inf
    theta = ladder.thetas[-1]
    # Finite entries cannot add up to more than this.
    log_norm = min(xp.precision.max_exponent + math.log2(2 * xp.n), math.log2(max(xp.bound, theta)))
    return float(math.ceil(log_norm - math.log2(theta)))


def _halved(xp: Any, times: Any, x: Any, square: Any, mu: Any) -> tuple[Any, Any, Any]:
    """The direction of a derivative is not halved here, where it could underflow: see `doubled`."""

    def halved() -> tuple[Any, Any, Any]:
        factor = xp.power_of_two(-times)
        quartered = xp.rescaled(square, factor * factor, direction=factor)
        return xp.rescaled(x, factor, direction=1.0), quartered, mu * factor

    return xp.branch(times > 0, halved, (x, square, mu))


def _measured(xp: Any, x: Any, x_norm: Any, square: Any, is_over: Any, norm: Any) -> Any:
    """X² and its norm, which counts as 1 unless X `is_over` θ. `norm` is that of A.

    Both are zero where every entry is within 16 rounding errors of its terms. A fused multiply-add
    leaves such noise where the products of a nilpotent matrix cancel.
    """
    # Two words have about 1.75 times the bits of one.
    noise = 2.0 ** (4 - xp.precision.bits * (1.75 if xp.context.will_widen else 1))
    as_it_is = square, (square_norm := xp.where(is_over, xp.norm(square), 1.0))

    def entry_by_entry(is_small: Any) -> tuple[Any, Any]:
        diagonal = xp.abs(xp.diagonal(x))
        has_signal = xp.any(xp.abs(square) > noise * xp.abs(x) * (diagonal + xp.as_row(diagonal)))
        is_noise = is_small & xp.logical_not(has_signal)
        return xp.corrected(square, is_noise, 0.0), xp.where(is_noise, 0.0, square_norm)

    def by_norms() -> tuple[Any, Any]:
        is_small = square_norm <= noise * x_norm * (2 * x_norm)
        return xp.branch(is_small, lambda: entry_by_entry(is_small), as_it_is)

    return xp.branch(xp.bound > CANCELLING_NORM and norm > CANCELLING_NORM, by_norms, as_it_is)


def _may_underflow(xp: Any, least_size: Any, norm: Any, mean: Any) -> Any:
    """Whether an entry is under 2^−24 of the norm, which is zero to single precision, as in a band.

    Or whether the matrix decays by e^−(max_exponent / 2), which is most of the dtype's range.
    """
    return (least_size <= 2.0**-24 * norm) | (xp.real(mean) < -0.5 * xp.precision.max_exponent)
