"""A = 4^e D B D⁻¹ or its transpose, exactly, for a balanced B with eigenvalues of size about 1."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from .._language.protocol import Column, Condition, Matrix, Scalar, Xp
from .._language.status import Status
from .._language.trace import COLUMN
from . import balancing

# Past this ratio of sizes, pivoting could mix large rows into small ones.
_MOST_GRADING = 16.0


class NormalForm(NamedTuple):
    b: Matrix
    exponent: Scalar  # e
    is_triangular: Condition
    is_finite: Condition
    is_graded: Condition  # some row's sum is far from its column's
    is_uneven: Condition  # that, or the rows' scales are far apart
    # Takes f(B) to D f(B) D⁻¹ or its transpose, or to NaN if A is not finite.
    restored: Callable[[Matrix], Matrix]


def in_normal_form(xp: Xp, a: Matrix, is_trusted: bool = False) -> NormalForm:
    """If A `is_trusted`, its eigenvalues are known to be good, and no check needs to fail."""
    largest = xp.max(xp.abs(0.5 * a))
    xp.flag(xp.logical_not(is_finite := largest < math.inf), Status.INVALID)
    keep_symmetry = hermitian_if_due(xp, a)
    # No units change the scale of row i, s_i = max_j √|a_ij a_ji|.
    roots = xp.sqrt(xp.abs(a))
    size = xp.max(scales := xp.max(pairs := roots * xp.adjoint(roots), axis=-1))
    first = exponent_of(xp, xp.where(size > 0, size, largest))
    norm = xp.norm(b := quartered(xp, a, first))

    def balanced() -> tuple[Matrix, Column, Scalar]:
        units = balancing.exponents_of(xp, b, norm)
        second = exponent_of(xp, typical_eigenvalue(xp, x := balancing.similar(xp, b, units)))
        return quartered(xp, x, second), units, second

    is_large = balancing.may_be_unbalanced(xp, norm)
    b, units, second = xp.branch(is_large, balanced, (b, xp.broadcast_to(0.0, COLUMN), 0.0))
    rows, columns = (xp.sum(xp.abs(x), axis=-1) for x in (b, xp.adjoint(b)))
    is_graded = xp.any((rows > _MOST_GRADING * columns) | (columns > _MOST_GRADING * rows))

    limit = xp.precision.max_exponent // 4

    def evened() -> tuple[Matrix, Column]:
        """Bring |b_ij| under about min(s_i, s_j), so that the diagonal makes good pivots.

        Not where b_ji = 0, since the check of a root's residual would then overlook that entry.
        """
        own = quartered(xp, xp.where(scales > 0, scales, size), first + second)
        least = xp.minimum(own, xp.as_row(own)) + xp.precision.least_normal
        relative = xp.where((pairs > 0) | is_trusted, xp.abs(b) / least, xp.abs(b))
        before = xp.max(relative)
        has_room = xp.min(units) > 4 - 2 * limit  # or the exponents could overflow
        weights, after = balancing.iterated(xp, relative, is_uneven & has_room & (before > 4))
        more = xp.clip(xp.ceil_log2(weights), -limit, 0.0)
        # A long cycle of large entries is no imbalance.
        is_due = after * xp.maximum(after, 2.0) < before
        is_due = is_due & (xp.norm(balancing.similar(xp, b, more)) <= 4 * xp.norm(b))
        more = xp.where(is_due, more, 0.0)
        return balancing.similar(xp, b, more), units + more

    is_uneven = is_graded | xp.any((scales > 0) & (size > _MOST_GRADING * scales))
    b, units = xp.branch(is_uneven, evened, (b, units))
    # Pivoting would fill the zeros of a lower triangle.
    is_upper, is_lower = (xp.max(xp.below_diagonal(xp.abs(x))) <= 0 for x in (b, xp.adjoint(b)))
    flips = is_lower & xp.logical_not(is_upper)

    def upright(x: Matrix) -> Matrix:
        return xp.branch(flips, lambda: xp.where(flips, xp.conj(xp.adjoint(x)), x), x)

    def restored(x: Matrix) -> Matrix:
        x = upright(x)
        x = xp.branch(is_large | is_uneven, lambda: balancing.similar(xp, x, -units), x)
        return keep_symmetry(x) * xp.where(is_finite, 1.0, math.nan)

    return NormalForm(
        upright(b), first + second, is_upper | is_lower, is_finite, is_graded, is_uneven, restored
    )


def typical_eigenvalue(xp: Xp, b: Matrix) -> Scalar:
    """About the root mean square of their sizes. The norm serves where cycles are long."""
    mean_square = xp.sum(xp.abs(b) * xp.abs(xp.adjoint(b))) * xp.setting(1 / xp.n)
    size = xp.maximum(xp.sqrt(mean_square), xp.norm(b) * xp.setting(0.25 / xp.n))
    return xp.where(size > 0, size, 1.0)


def exponent_of(xp: Xp, size: Scalar) -> Scalar:
    """It is zero from 1/2 to 2, so that near I nothing cancels in log B + e log 4."""
    return xp.where((size > 0) & (size < math.inf), xp.ceil(0.5 * xp.ceil_log2(size) - 0.5), 0.0)


def quartered(xp: Xp, a: Matrix, times: Scalar) -> Matrix:
    factor = xp.power_of_two(-times)
    return a * factor * factor


def is_hermitian(xp: Xp, a: Matrix) -> Condition:
    return xp.max(xp.abs(a - xp.adjoint(a))) <= 0


def hermitian_if_due(xp: Xp, a: Matrix) -> Callable[[Matrix], Matrix]:
    """A function that makes the root, logarithm or inverse of A exactly Hermitian if A is.

    A skew part over √u / 4 is no rounding error, but a negative eigenvalue's, and stays. So does
    one that is all of a diagonal entry, however small.
    """

    def where_near(x: Matrix) -> Matrix:
        mean = xp.hermitian_part(x)
        is_near = xp.norm(x - mean) <= 2.0 ** (-xp.precision.bits / 2 - 2) * xp.norm(x)
        if xp.is_complex(x):
            rows = xp.sum(xp.abs(x), axis=-1)
            is_near = is_near & xp.logical_not(xp.any(xp.abs(xp.imag(xp.diagonal(x))) > 0.5 * rows))
        return xp.corrected(x, is_due & is_near, mean)

    is_due = is_hermitian(xp, a)
    return lambda x: xp.branch(is_due, lambda: where_near(x), x)
