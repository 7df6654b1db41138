"""exp(X + μI) = e^μ exp(X), where μ is the mean of the diagonal or else 0."""

from __future__ import annotations

from typing import NamedTuple

from .._language.protocol import Condition, Entries, Matrix, Scalar, Xp
from .._language.trace import COLUMN
from .near_identity import NearIdentity

# A mean this many times smaller than a diagonal entry moves it by under 2%.
_SMALL_MEAN = 64.0
# The least |μ| ‖X‖, and so about ‖X²‖, at which μ alone would cost three squarings.
_COSTLY_SQUARE = 64.0


class Shifted(NamedTuple):
    """X − μI, its norm, and μ."""

    x: Matrix
    norm: Scalar
    mu: Scalar


class ScalarExponential(NamedTuple):
    """e^μ = one + rest, where `one` is 1 if e^μ is within 1/2 of that, and else 0."""

    is_needed: Condition  # μ ≠ 0
    value: Scalar
    one: Scalar
    rest: Scalar


def mean_of_diagonal(xp: Xp, a: Matrix) -> Scalar:
    return xp.sum(xp.diagonal(a)) * xp.setting(1 / xp.n)


def may_help(xp: Xp, mean: Scalar, norm: Scalar) -> Condition:
    """A quick test, which holds for every matrix that `subtract` would change."""
    return xp.abs(mean) > xp.minimum(0.5 * norm, _COSTLY_SQUARE / norm)


def subtract(xp: Xp, x: Matrix, norm: Scalar) -> Shifted:
    mean, least = mean_of_diagonal(xp, x), xp.min(xp.abs(xp.diagonal(x)))
    size = xp.abs(mean)
    # For X = μI + N with N² = 0, X² is about 2μN, so even a small μ would cost squarings, and they
    # would cancel. Subtracting it is harmless if it is small beside every diagonal entry.
    dominates_square = (_SMALL_MEAN * size <= least) & (size * norm > _COSTLY_SQUARE)

    def where_it_helps() -> Shifted:
        shifted_norm = xp.norm(xp.plus_diagonal(x, -mean))
        # By the second test every |X_ii| is over |μ| / 4, so that none is rounded away.
        halves_norm = (shifted_norm <= 0.5 * norm) & (shifted_norm < 0.75 * size)
        helps = dominates_square | halves_norm
        mu = xp.where(helps, mean, 0.0)
        return Shifted(xp.plus_diagonal(x, -mu), xp.where(helps, shifted_norm, norm), mu)

    return xp.branch(dominates_square | (size > 0.5 * norm), where_it_helps, Shifted(x, norm, 0.0))


def exponential_of(xp: Xp, mu: Scalar) -> ScalarExponential:
    def split() -> tuple[Scalar, Scalar, Scalar]:
        value, change = exp_and_expm1(xp, mu)
        is_near = xp.abs(change) < 0.5
        return value, xp.where(is_near, 1.0, 0.0), xp.where(is_near, change, value)

    is_needed = xp.abs(mu) > 0
    return ScalarExponential(is_needed, *xp.branch(is_needed, split, (1.0, 1.0, 0.0)))


def undo(xp: Xp, e_mu: ScalarExponential, f: Matrix) -> NearIdentity:
    """e^μ (I + F) = one I + (e^μ F + rest I)."""
    f = xp.branch(e_mu.is_needed, lambda: xp.plus_diagonal(e_mu.value * f, e_mu.rest), f)
    return NearIdentity(xp.broadcast_to(e_mu.one, COLUMN), f)


def exp_and_expm1(xp: Xp, z: Entries) -> tuple[Entries, Entries]:
    if not xp.is_complex(z):
        return xp.exp(z), xp.expm1(z)
    x, y = xp.real(z), xp.imag(z)
    size, cos, sin, half = xp.exp(x), xp.cos(y), xp.sin(y), xp.sin(0.5 * y)
    change = xp.expm1(x) * cos - 2 * half * half
    return xp.complex(size * cos, size * sin), xp.complex(change, size * sin)
