"""Polynomials of a matrix."""

from __future__ import annotations

from typing import Any

from .._drivers.polynomials import GEOMETRIC_SUM, POLYNOMIAL
from .._engines.request import Array, Request
from .entry import entry
from .operands import prepare, prepare_with_numbers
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
    coefficients = operands.arrays[1]
    if coefficients.ndim != 1:
        raise ValueError(f"coefficients must have one axis, got shape {tuple(coefficients.shape)}")
    return operands.perform(POLYNOMIAL, Request(), *operands.arrays)[0]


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
    operands = prepare(a)
    return operands.perform(GEOMETRIC_SUM, Request().with_options(k=k), *operands.arrays)[0]
