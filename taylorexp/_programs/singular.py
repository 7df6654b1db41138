"""Telling a singular matrix, and its null space."""

from __future__ import annotations

from .._language.protocol import Condition, Matrix, Xp
from .._language.status import Status
from .._language.trace import MATRIX
from .cancellation import size_of_terms

# An eigenvalue under so many roundoffs of the norm may be a rounded zero.
_NULL_ROUNDOFFS = 256.0
# The iteration for a projector squares its error at each step.
_MOST_STEPS = 12
_Purifying = tuple[Condition, Matrix, Condition]


def identity(xp: Xp, like: Matrix) -> Matrix:
    return xp.plus_diagonal(xp.broadcast_to(0.0, MATRIX, xp.kind_of(like)), 1.0)


def is_near_singular(xp: Xp, a: Matrix, inverse: Matrix) -> Condition:
    """Whether a few roundings of the entries could make the determinant zero.

    A relative change ε in each entry changes det A by up to ε Σ |a_ij| |(A⁻¹)_ji| of itself. No
    scaling of the rows or the columns changes that sum.
    """
    condition = xp.sum(xp.abs(a) * xp.abs(xp.adjoint(inverse)))
    return xp.logical_not(condition < 2.0 ** (xp.data_bits - 2))


def is_near_singular_if(xp: Xp, suspected: Condition, a: Matrix) -> Condition:
    """`is_near_singular`, at the cost of a solve, but only where that is `suspected`."""
    return xp.branch(
        suspected, lambda: suspected & is_near_singular(xp, a, xp.solve(a, identity(xp, a))), False
    )


def null_projector(xp: Xp, b: Matrix, is_singular: Condition) -> Matrix:
    """The spectral projector P on the null space of B, whose norm is about 1; zero elsewhere.

    B + P is then regular, and B^p = (B + P)^p (I − P) for p > 0. The derivative of that is the one
    along matrices of B's rank. A zero eigenvalue that is defective, or is no zero, is flagged.
    """
    roundoff, one = 2.0**-xp.data_bits, identity(xp, b)
    # ε (B + εI)⁻¹ is near 1 for an eigenvalue far under ε, and near 0 for one far over it.
    shift = xp.norm(b) * (_NULL_ROUNDOFFS * roundoff) + roundoff**2
    start = xp.solve(xp.plus_diagonal(b, shift), one * shift) * xp.where(is_singular, 1.0, 0.0)

    def purified(state: _Purifying) -> _Purifying:
        """P ← 3P² − 2P³, which takes those to 1 and to 0. Two steps follow the last large one."""
        _, p, was_large = state
        square = p @ p
        is_large = xp.norm(square - p) > 2.0 ** (-xp.precision.bits / 2) * xp.norm(p)
        return is_large | was_large, 3.0 * square - 2.0 * (square @ p), is_large

    first: _Purifying = True, start, True
    goes_on, p, _ = xp.iterate(purified, first, _MOST_STEPS)
    # The derivative of that is lost in terms of size 1/ε. With R = (B + P)⁻¹ and P held constant,
    # R P R has the same value, and once purified it has the right derivative.
    p = xp.corrected(0.0 * b, is_singular, p)
    resolvent = xp.solve(xp.where(is_singular, b + p, one), one)
    p = purified((True, resolvent @ p @ resolvent, True))[1]
    # The terms of B P, and not the norms, so that a small diagonal entry is not taken for zero.
    terms = size_of_terms(xp, b, p)
    is_null = xp.max(xp.abs(b @ p)) <= 16 * roundoff * terms + roundoff**2
    xp.flag(is_singular & (goes_on | xp.logical_not(is_null)), Status.NEAR_SINGULAR)
    return p
