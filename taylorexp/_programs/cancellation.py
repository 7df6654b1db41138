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

# For r_k min(r_k, r_(k+1)). Of 1,800 random nonnormal matrices whose error was over 100 times their
# sensitivity, the least had 535, and a norm of 154. One Gaussian matrix in 10^5 is over this.
_MOST_LOST = 400.0


def is_watched(xp: Any, norm: Any) -> Any:
    return xp.context.marks and norm > MARKS_ABOVE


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
