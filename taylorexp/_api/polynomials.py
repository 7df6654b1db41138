"""Polynomials of a matrix."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._engines.portable.driver import blockwise
from .._engines.request import Array, Outcome
from .._functions import polynomials
from .entry import entry
from .operands import Operands, prepare, prepare_with_numbers
from .options import whole_number

_MOST_BITS = 1024


@entry(1)
def polyvalm(coefficients: Any, a: Any, /) -> Array:
    """A polynomial of each matrix, by Paterson–Stockmeyer: about 2 √degree products.

    >>> tx.polyvalm([1, 0, 2], [[3.0]])
    array([[11.]])

    Args:
        coefficients: Highest degree first, as for ``numpy.polyval``. Python numbers take the
            precision of ``a``; a 1-D array of its library promotes with it.
        a: Square matrices, of shape ``(..., n, n)``.
    """
    operands = prepare_with_numbers(a, numbers=coefficients)
    xp, coefficients = operands.backend.ops.xp, operands.arrays[1]
    if coefficients.ndim != 1:
        raise ValueError(f"coefficients must have one axis, got shape {tuple(coefficients.shape)}")
    finite = xp.all(xp.isfinite(coefficients))
    return _apply(operands, polynomials.polynomial, xp.flip(coefficients, axis=0), finite)


@entry(0)
def geometric_sum(a: Any, k: int, /) -> Array:
    """I + A + … + A^(k−1), in at most 2 log₂ k products, whether or not I − A is singular.

    >>> tx.geometric_sum([[1.0]], 1000)
    array([[1000.]])

    Args:
        a: Square matrices, of shape ``(..., n, n)``.
        k: The number of terms, from 0 to 2^1024.
    """
    k = whole_number("k", k, 0, 2**_MOST_BITS, shown=f"2^{_MOST_BITS}")
    return _apply(prepare(a), polynomials.geometric_sum, k, True)


def _apply(operands: Operands, function: Callable[..., Array], argument: Any, finite: Any) -> Array:
    ops, a = operands.backend.ops_for(*operands.arrays), operands.arrays[0]
    (value,), _ = blockwise(ops, lambda x: Outcome([function(ops, x, argument)]), [a])
    return operands.deliver_where(ops.all_finite(a) & finite, value)
