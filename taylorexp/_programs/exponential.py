"""exp(A) = (e^μ T(X))^(2^s), where A = 2^s (X + μI) and T matches the Taylor series."""

from __future__ import annotations

import math
from typing import Any

from .._language.program import Program
from .._language.protocol import Matrix, Scalar, Xp
from .._language.status import Status
from .._language.trace import MATRIX
from .._schemes.ladder import Ladder, ladder_for, short_ladder
from .._schemes.taylor import DEGREE_4
from . import shift
from .far_entries import keep_signs
from .near_identity import NearIdentity, diagonal_size, squared
from .scaling import scale
from .squaring import doubled_and_checked
from .tables import evaluate_cheapest


def exponential(xp: Xp, a: Matrix, minus_identity: bool = False, **options: Any) -> Matrix:
    d, f = split_exponential(xp, a, **options)
    return xp.plus_diagonal(f, d - xp.setting(1.0 if minus_identity else 0.0))


def split_exponential(
    xp: Xp, a: Matrix, tol: float | None = None, method: str = "auto"
) -> NearIdentity:
    """exp(A) as diag(d) + F."""
    ladder = exponential_ladder(xp, method, tol)
    scaled = scale(xp, a, ladder, shifts=True)
    e_mu = shift.exponential_of(xp, scaled.shift)

    def evaluate_and_square(x: Matrix, square: Matrix) -> NearIdentity:
        f = evaluate_cheapest(xp, ladder, scaled.effective_norm, x, square)  # T(X) − I
        # Where X² = 0, F is X exactly, and the scheme would leave errors of u ‖X‖².
        f = xp.branch(scaled.square_is_zero, lambda: xp.corrected(f, scaled.square_is_zero, x), f)
        f = keep_signs(xp, scaled.may_lose_signs, f)
        root = shift.undo(xp, e_mu, f)  # e^μ T(X), the 2^s-th root of the result
        return doubled_and_checked(xp, scaled, squared, root, diagonal_size)

    return xp.underflowing(scaled.may_underflow, evaluate_and_square, scaled.x, scaled.square)


def exponential_ladder(xp: Xp, method: str = "auto", tol: float | None = None) -> Ladder:
    if xp.context.will_widen:
        return short_ladder(DEGREE_4, xp.precision)
    return ladder_for(method, xp.precision, tol)


def _of_diagonal(xp: Xp, a: Matrix, minus_identity: bool = False, **_: object) -> Matrix:
    """The scalar function of each entry, for a matrix that is known to be diagonal."""
    entries = xp.diagonal(a)
    # The factor 1/2 keeps the size of a complex number from overflowing.
    largest = xp.max(xp.abs(0.5 * entries))
    valid = (largest < math.inf) & (largest <= 0.5 * xp.limit())
    xp.flag(xp.logical_not(valid), Status.INVALID)
    exp, expm1 = shift.exp_and_expm1(xp, xp.where(valid, entries, 0.0))
    zeros = xp.broadcast_to(xp.where(valid, 0.0, math.nan), MATRIX, xp.kind_of(a))
    return xp.plus_diagonal(zeros, expm1 if minus_identity else exp)


def cost(
    xp: Xp, a: Matrix, tol: float | None = None, method: str = "auto"
) -> tuple[Scalar, Scalar, Scalar]:
    """The order of the scheme that `exponential` takes, its squarings, and all its products."""
    ladder = ladder_for(method, xp.precision, tol)
    scaled, (first, *others) = scale(xp, a, ladder, shifts=True), ladder.schemes
    order: Scalar
    products: Scalar
    order, products = float(first.order), float(first.cost)
    for scheme, below in zip(others, ladder.thetas, strict=False):
        order = xp.where(scaled.effective_norm > below, scheme.order, order)
        products = xp.where(scaled.effective_norm > below, float(scheme.cost), products)
    return order, scaled.squarings, products + scaled.squarings


EXPONENTIAL = Program("exponential", exponential, of_diagonal=_of_diagonal)
COST = Program("cost of the exponential", cost)
