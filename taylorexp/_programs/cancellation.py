"""The sign that squarings cancel, in n operations for each.

(Y²)_ii is a sum that has the term Y_ii². So r = max |Y_ii|² / max |(Y²)_ii| is large only where
that sum cancels. It is at most 1 for a triangular or a nonnegative Y, and no diagonal similarity
changes it. One large r may be chance, as in a quarter turn. Two in a row give errors larger
than the condition number explains.
"""

from __future__ import annotations

from .._language.program import CANCELLING_NORM
from .._language.protocol import Column, Condition, Matrix, Scalar, Xp

# A bound on r_k min(r_k, r_(k+1)). Of 1,800 random nonnormal matrices whose error was over 100
# times their sensitivity, the least had 535. Gaussian matrices of norm 100 stay under it.
_MOST_LOST = 400.0


def is_possible(xp: Xp, norm: Scalar, least_off_diagonal: Scalar) -> Condition:
    """Whether to check the squarings. With no negative entry off the diagonal, e^X has none."""
    checks = xp.bound > CANCELLING_NORM and not xp.context.is_last_resort
    return checks and (norm > CANCELLING_NORM) & (least_off_diagonal < 0)


def first_ratio(
    xp: Xp, may_cancel: Condition, x: Matrix, norm: Scalar, square_is_zero: Condition
) -> Scalar:
    """max |X_ii| of the scaled matrix X, whose square has a norm of about 1. `norm` is A's."""

    def ratio() -> Scalar:
        # With X² = 0, past a norm of u^−½ one rounding of A could change every digit.
        is_exempt = square_is_zero & (norm > 2.0 ** (xp.precision.bits / 2))
        return xp.where(is_exempt, 0.0, largest_on_diagonal(xp, x))

    return xp.branch(may_cancel, ratio, 0.0)


def is_too_much(ratio: Scalar, next_ratio: Scalar) -> Condition:
    return (ratio > _MOST_LOST**0.5) & (ratio * next_ratio > _MOST_LOST)


def largest_on_diagonal(xp: Xp, x: Matrix, plus: Column | Scalar = 0.0) -> Scalar:
    return xp.max(xp.abs(xp.diagonal(x) + plus))


def largest_row(xp: Xp, x: Matrix) -> Scalar:
    """‖X‖∞."""
    return xp.max(xp.sum(xp.abs(x), axis=-1))


def size_of_terms(xp: Xp, x: Matrix, y: Matrix) -> Scalar:
    """‖ |X| |Y| ‖∞, which bounds the rounding of X Y. It takes no product."""
    return largest_row(xp, xp.abs(x) * xp.as_row(xp.sum(xp.abs(y), axis=-1)))
