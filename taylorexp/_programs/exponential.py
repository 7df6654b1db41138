"""exp(A) = (e^μ T(X))^(2^s), where A = 2^s (X + μI) and T matches the Taylor series."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

from .._machine.program import Program
from .._machine.trace import COLUMN
from .._schemes.ladder import Ladder, ladder_for, short_ladder
from .._schemes.taylor import DEGREE_4
from . import near_identity
from .far_entries import keep_signs
from .near_identity import NearIdentity, diagonal_size
from .scaling import doubled, scale
from .tables import evaluate_cheapest


def exponential(xp: Any, a: Any, minus_identity: bool = False, **options: Any) -> Any:
    (ones, f), cancels = near_exponential(xp, a, **options)
    return xp.mark(cancels, xp.plus_diagonal(f, ones - xp.setting(minus_identity)))


def near_exponential(
    xp: Any, a: Any, tol: float | None = None, method: str = "auto"
) -> tuple[NearIdentity, Any]:
    """exp(A) as diag(d) + F, and whether its squarings cancelled."""
    ladder = exponential_ladder(xp, method, tol)
    scaled = scale(xp, a, ladder, shifts=True)
    # e^μ (I + F) = one I + (factor F + term I), where `one` is 1 only if e^μ is near that.
    is_shifted = xp.abs(scaled.shift) > 0
    one, factor, term = xp.branch(is_shifted, lambda: _split_exp(xp, scaled.shift), (1.0, 1.0, 0.0))

    def evaluate_and_square(powers: tuple[Any, Any]) -> tuple[NearIdentity, Any]:
        x, square = powers
        f = evaluate_cheapest(xp, ladder, scaled.norm, x, square)  # T(X) − I
        # Where X² = 0, F is X exactly, and the scheme would leave errors of u ‖X‖².
        is_zero = scaled.square_is_zero
        f = xp.branch(is_zero, lambda: xp.with_derivative(xp.where(is_zero, x, f), f), f)
        f = keep_signs(xp, scaled.nonnegative, f)
        f = xp.branch(is_shifted, lambda: xp.plus_diagonal(factor * f, term), f)
        start = NearIdentity(xp.broadcast_to(one, COLUMN), f)
        return doubled(xp, scaled, partial(squared, xp), start, partial(diagonal_size, xp))

    return xp.underflowing(scaled.underflows, evaluate_and_square, (scaled.x, scaled.square))


def exponential_ladder(xp: Any, method: str = "auto", tol: float | None = None) -> Ladder:
    if xp.context.will_widen:
        return short_ladder(DEGREE_4, xp.precision)
    return ladder_for(method, xp.precision, tol)


def squared(xp: Any, x: NearIdentity) -> NearIdentity:
    x = near_identity.release(xp, x)
    return near_identity.multiply(xp, x, x)


def _split_exp(xp: Any, z: Any) -> tuple[Any, Any, Any]:
    value, change = _exp_and_expm1(xp, z)
    is_near = xp.abs(change) < 0.5
    return xp.where(is_near, 1.0, 0.0), value, xp.where(is_near, change, value)


def _exp_and_expm1(xp: Any, z: Any) -> tuple[Any, Any]:
    if not xp.is_complex(z):
        return xp.exp(z), xp.expm1(z)
    x, y = xp.real(z), xp.imag(z)
    size, cos, sin, half = xp.exp(x), xp.cos(y), xp.sin(y), xp.sin(0.5 * y)
    change = xp.expm1(x) * cos - 2 * half * half
    return xp.complex(size * cos, size * sin), xp.complex(change, size * sin)


def _of_diagonal(xp: Any, a: Any, minus_identity: bool = False, **_: Any) -> Any:
    entries = xp.diagonal(a)
    # The halves keep the size of a complex number from overflowing.
    largest = xp.max(xp.abs(0.5 * entries))
    xp.require(valid := (largest < math.inf) & (largest <= 0.5 * xp.limit()))
    values = _exp_and_expm1(xp, xp.where(valid, entries, 0.0))[minus_identity]
    zeros = xp.broadcast_to(xp.where(valid, 0.0, math.nan), a.shape, a.kind)
    return xp.plus_diagonal(zeros, values)


EXPONENTIAL = Program("exponential", exponential, of_diagonal=_of_diagonal, marks=0)


def cost(xp: Any, a: Any, tol: float | None = None, method: str = "auto") -> tuple[Any, Any, Any]:
    """The order of the scheme that `exponential` takes, its squarings, and all its products."""
    ladder = ladder_for(method, xp.precision, tol)
    scaled, (first, *others) = scale(xp, a, ladder, shifts=True), ladder.schemes
    order, products = float(first.order), float(first.cost)
    for scheme, below in zip(others, ladder.thetas, strict=False):
        order = xp.where(scaled.norm > below, scheme.order, order)
        products = xp.where(scaled.norm > below, scheme.cost, products)
    return order, scaled.squarings, products + scaled.squarings


COST = Program("cost of the exponential", cost)
