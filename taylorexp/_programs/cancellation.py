"""The sign that squarings cancel, in n operations for each.

(X²)_ii is a sum that has the term X_ii². So r = max |X_ii|² / max |(X²)_ii| is large only where
that sum cancels. It is at most 1 for a triangular or a nonnegative X, and no units change it. One
large r may be chance, as in a quarter turn. Errors pass the condition number with two in a row.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._machine.language import State
from .._machine.program import MARKS_ABOVE

# A bound on r_k min(r_k, r_(k+1)). Of 1,800 random nonnormal matrices whose error was over 100
# times their sensitivity, the least had 535. Gaussian matrices of norm 100 stay under it.
_MOST_LOST = 400.0


def first_look(xp: Any, x: Any, norm: Any, square_is_zero: Any) -> tuple[Any, Any]:
    """Whether to watch a matrix of this norm, and its first r, from the scaled matrix X."""

    def first_ratio() -> Any:
        # With X² = 0, past this norm one rounding of A could change every digit.
        is_exempt = square_is_zero & (norm > 2.0 ** (xp.precision.bits / 2))
        return xp.where(is_exempt, 0.0, largest_on_diagonal(xp, x))

    is_watched = xp.context.marks and norm > MARKS_ABOVE
    return is_watched, xp.branch(is_watched, first_ratio, 0.0)


def is_too_much(ratio: Any, following: Any) -> Any:
    return (ratio > _MOST_LOST**0.5) & (ratio * following > _MOST_LOST)


def largest_on_diagonal(xp: Any, x: Any, plus: Any = 0.0) -> Any:
    return xp.max(xp.abs(xp.diagonal(x) + plus))


def watched(
    xp: Any, loop: Any, step: Callable[[State], State], state: State, first: Any, size_of: Any
) -> tuple[State, Any]:
    """`loop(step, state)`, and whether it cancelled. `size_of` a state is its max |X_ii|.

    The `first` r is max |X_ii| of the scaled matrix, whose square has a norm of about one.
    """

    def watching(both: Any) -> Any:
        state, size, last, cancels = both
        following = size_of(state := step(state))
        ratio = size * (size / (following + xp.precision.least_normal))
        return state, following, ratio, cancels | is_too_much(last, ratio)

    state, _, _, cancels = loop(watching, (state, size_of(state), first, is_too_much(first, 1.0)))
    return state, cancels
