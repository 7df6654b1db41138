"""Scaling a matrix into a scheme's range, and doubling the result back."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from .._machine.language import State, leaves, rebuilt
from .._schemes.ladder import Ladder
from . import cancellation, far_entries
from .balancing import may_be_unbalanced
from .extremes import Prescaled, halvings_if_balanced, is_extreme, prescale

# Under this norm the squarings are too few to magnify a cancellation in A² past the error bounds.
CANCELLING_NORM = 64.0
# Under a bound that needs no more squarings than this, looking at each matrix would double the
# operations and gain no accuracy.
_UNIFORM_SQUARINGS = 2


class Scaled(NamedTuple):
    """A = 2^squarings (X + shift I)."""

    x: Any
    square: Any  # X², wherever the scheme needs it
    norm: Any  # to choose the scheme by
    squarings: Any
    most_squarings: float  # a constant bound on them
    shift: Any = 0.0
    square_is_zero: Any = False
    nonnegative: Any = False  # whether `keep_signs` has work to do
    underflows: Any = False  # whether the powers may fill with subnormal numbers
    is_watched: Any = False  # whether the squarings could cancel
    first_ratio: Any = 0.0  # for `watched`


def scale(xp: Any, a: Any, ladder: Ladder, shifts: bool = False) -> Scaled:
    """In turn: halve a huge A, shift it, form X², and halve both until ‖X²‖^½ is within θ.

    Each halving is undone by one squaring. A matrix that is not finite, or whose norm is over the
    limit, becomes all NaN.
    """
    norm, pattern = far_entries.norm_and_pattern(xp, a, ladder)
    most = _squarings_for_bound(xp, ladder)
    if most <= _UNIFORM_SQUARINGS:
        xp.require(valid := norm <= xp.limit())
        x = xp.with_derivative(a * xp.where(valid, 2.0**-most, math.nan), a)
        return Scaled(x, x @ x, math.inf if ladder.entrywise else xp.bound, most, most)

    # Every condition that the matrix as given can settle is worked out here, side by side.
    extreme, mean = is_extreme(xp, ladder, norm), _mean_of_diagonal(xp, a)
    may_shift = shifts and extreme | (xp.abs(mean) > xp.minimum(0.5 * norm, CANCELLING_NORM / norm))
    may_halve = (norm > xp.setting(ladder.thetas[-1])) | pattern.is_notable | extreme

    # No matrix needs more halvings than its balanced form.
    balanced_halvings = xp.branch(
        may_be_unbalanced(xp, norm), lambda: halvings_if_balanced(xp, a, ladder, norm), math.inf
    )
    prescaled = xp.branch(
        extreme,
        lambda: prescale(xp, a, ladder, norm, balanced_halvings),
        Prescaled(a, norm, True, 0.0),
    )
    xp.require(prescaled.valid)

    x, shifted_norm, shift = xp.branch(
        may_shift,
        lambda: _shift(xp, prescaled.x, prescaled.norm),
        (prescaled.x, prescaled.norm, 0.0),
    )
    far = far_entries.needs_of(xp, ladder, pattern, norm, shifted_norm)
    square = xp.branch(far.norm > xp.setting(ladder.square_above), lambda: x @ x, 0.0)

    def halved_by_the_square() -> tuple[Any, ...]:
        """β = ‖X²‖^½ can stand in for ‖X‖, since ‖X^k‖ ≤ ‖X‖ β^(k−1) for every k."""
        is_over = prescaled.valid & (far.norm > xp.setting(ladder.thetas[-1]))
        measured = square, xp.where(is_over, xp.norm(square), 1.0)
        may_cancel = xp.bound > CANCELLING_NORM and norm > CANCELLING_NORM
        clean, square_norm = xp.branch(
            may_cancel, lambda: _without_noise(xp, x, shifted_norm, *measured), measured
        )
        needed = _halvings_to(
            xp, far_entries.lowered_theta(xp, ladder, square_norm, far.bits), square_norm
        )
        allowed = xp.minimum(balanced_halvings, most) - prescaled.halvings
        halvings, unhalved = xp.where(is_over, xp.minimum(needed, allowed), 0), (x, clean, shift)
        halved = xp.branch(halvings > 0, lambda: _halved(xp, halvings, *unhalved), unhalved)
        return halved, halvings, xp.equal(square_norm, 0)

    (x, square, shift), halvings, square_is_zero = xp.branch(
        may_halve, halved_by_the_square, ((x, square, shift), 0.0, False)
    )
    underflows = _may_underflow(xp, pattern.least_size, norm, mean) & (prescaled.halvings <= 0)
    squarings = prescaled.halvings + halvings
    watch = cancellation.first_look(xp, x, norm, square_is_zero)
    return Scaled(
        x,
        square,
        far.norm,
        squarings,
        most,
        shift,
        square_is_zero,
        far.nonnegative,
        underflows,
        *watch,
    )


def _halvings_to(xp: Any, theta: Any, square_norm: Any) -> Any:
    """⌈log₂ (β / θ)⌉, and at least 0."""
    return xp.clip(xp.ceil(0.5 * xp.ceil_log2(square_norm * (1 / (theta * theta)))), 0, math.inf)


def doubled(
    xp: Any, scaled: Scaled, step: Callable[[State], State], state: State, size_of: Any = None
) -> tuple[State, Any]:
    """Takes functions of X to those of A, by a `step` from f(X) to f(2X).

    Given the `size_of` the diagonal that the step squares, it says whether the steps cancelled.

    The halvings left the direction of a derivative as it was, since it could have underflowed.
    Each step halves the derivatives instead.
    """

    def with_halved_derivatives(state: State) -> State:
        parts = (xp.with_derivative(x, 0.5 * x) if x.is_matrix else x for x in leaves(state))
        return step(rebuilt(state, parts))

    def loop(step: Any, state: Any) -> Any:
        return xp.repeat(scaled.squarings, step, state, scaled.most_squarings)

    def watched() -> tuple[State, Any]:
        found, cancels = cancellation.watched(
            xp, loop, with_halved_derivatives, state, scaled.first_ratio, size_of
        )
        return found, scaled.is_watched & cancels

    return xp.branch(
        bool(size_of) and scaled.is_watched,
        watched,
        lambda: (loop(with_halved_derivatives, state), False),
    )


def _squarings_for_bound(xp: Any, ladder: Ladder) -> float:
    if xp.bound == math.inf:
        return math.inf
    theta = ladder.thetas[-1]
    # Finite entries cannot add up to more than this.
    log_norm = min(xp.precision.max_exponent + math.log2(2 * xp.n), math.log2(max(xp.bound, theta)))
    return float(math.ceil(log_norm - math.log2(theta)))


def _halved(xp: Any, times: Any, x: Any, square: Any, shift: Any) -> tuple[Any, Any, Any]:
    factor = xp.power_of_two(-times)
    square = xp.with_derivative(square * (factor * factor), square * factor)
    return xp.with_derivative(x * factor, x), square, shift * factor


def _mean_of_diagonal(xp: Any, a: Any) -> Any:
    return xp.sum(xp.diagonal(a)) * xp.setting(1 / xp.n)


def _shift(xp: Any, x: Any, norm: Any) -> tuple[Any, Any, Any]:
    """X − μI, its norm, and μ, which is the mean of the diagonal wherever that helps."""
    mean, least = _mean_of_diagonal(xp, x), xp.min(xp.abs(xp.diagonal(x)))
    size = xp.abs(mean)
    # A mean that is small beside every diagonal entry is harmless to take out, yet may dominate
    # X². That spares μI + N, with N² = 0, the squarings that would magnify its rounding errors.
    dominates = (CANCELLING_NORM * size <= least) & (size * norm > CANCELLING_NORM)

    def tried() -> tuple[Any, Any, Any]:
        shifted_norm = xp.norm(xp.plus_diagonal(x, -mean))
        # The second test keeps every diagonal entry over |μ| / 4, so that none is rounded away.
        pays = dominates | ((shifted_norm <= 0.5 * norm) & (shifted_norm < 0.75 * size))
        shift = xp.where(pays, mean, 0.0)
        return xp.plus_diagonal(x, -shift), xp.where(pays, shifted_norm, norm), shift

    return xp.branch(dominates | (size > 0.5 * norm), tried, (x, norm, 0.0))


def _without_noise(xp: Any, x: Any, norm: Any, square: Any, square_norm: Any) -> tuple[Any, Any]:
    """X² and its norm, or zeros where every entry is within 16 rounding errors of its terms.

    A fused multiply-add leaves such noise where the products of a nilpotent matrix cancel.
    """
    allowed = 2.0 ** (4 - xp.precision.bits * (1.75 if xp.context.will_widen else 1))

    def entry_by_entry() -> tuple[Any, Any]:
        diagonal = xp.abs(xp.diagonal(x))
        is_signal = xp.any(xp.abs(square) > allowed * xp.abs(x) * (diagonal + xp.as_row(diagonal)))
        is_noise = may_be_noise & xp.logical_not(is_signal)
        cleaned = xp.with_derivative(xp.where(is_noise, 0.0, square), square)
        return cleaned, xp.where(is_noise, 0.0, square_norm)

    may_be_noise = square_norm <= allowed * norm * (2 * norm)
    return xp.branch(may_be_noise, entry_by_entry, (square, square_norm))


def _may_underflow(xp: Any, least_size: Any, norm: Any, mean: Any) -> Any:
    """As for a banded matrix, or one that decays by e^-(max_exponent / 2), most of the range."""
    return (least_size <= 2.0**-24 * norm) | (xp.real(mean) < -0.5 * xp.precision.max_exponent)
