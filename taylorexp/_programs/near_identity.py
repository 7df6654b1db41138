"""A matrix held as diag(d) + F, with each d_i one or zero.

Adding I to a tiny F would round its entries away, and each squaring would double that error. So
d starts as all ones. Where a diagonal entry decays, 1 + F_ii would cancel, and that 1 moves into F.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from .._language.protocol import Column, Matrix, Scalar, Xp
from .cancellation import largest_on_diagonal


class NearIdentity(NamedTuple):
    ones: Any  # d as a column, or the number 1.0 for all ones
    rest: Any  # the drivers hold a library's stacks here too


def has_decayed(xp: Any, rest: Any) -> Any:
    """For each row, whether 1 + F_ii is so small that holding it as that sum loses its digits."""
    return xp.abs(xp.diagonal(rest) + 1.0) < 0.5


def diagonal_size(xp: Xp, x: NearIdentity) -> Scalar:
    return largest_on_diagonal(xp, x.rest, x.ones)


def release(xp: Xp, x: NearIdentity) -> NearIdentity:
    """The same matrix, with the ones of its decayed entries moved into F."""
    moved = xp.where(has_decayed(xp, x.rest), x.ones, 0.0)
    return NearIdentity(x.ones - moved, xp.plus_diagonal(x.rest, moved))


def product(xp: Xp, x: NearIdentity, y: NearIdentity) -> NearIdentity:
    """(diag(d) + F) (diag(e) + G) = diag(d e) + F G + d_i G_ij + F_ij e_j."""
    (d, f), (e, g) = x, y
    if x is y:
        return NearIdentity(d, xp.matmul(f, f) + (d + _as_row(xp, d)) * f)
    return NearIdentity(
        d * e, xp.matmul(f, g) + (xp.multiply(d, g) + xp.multiply(f, _as_row(xp, e)))
    )


def squared(xp: Xp, x: NearIdentity) -> NearIdentity:
    x = release(xp, x)
    return product(xp, x, x)


def times(xp: Xp, x: NearIdentity, matrix: Matrix) -> Matrix:
    return xp.matmul(x.rest, matrix) + xp.multiply(x.ones, matrix)


def as_matrix(xp: Xp, x: NearIdentity) -> Matrix:
    return xp.plus_diagonal(x.rest, x.ones)


def _as_row(xp: Xp, ones: Column | float) -> Matrix | float:
    return ones if isinstance(ones, float) else xp.as_row(ones)
