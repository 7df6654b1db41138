"""The sign that squarings may have cancelled: F F is far smaller than |F| |F|, for a result F."""

from __future__ import annotations

import math
from typing import Any

# Those of tests/data/cancelling.json have a norm over 800, a ratio over 900, and one of the traces
# over 2e6. Gaussian matrices of norm 100 stay under the last two.
_LEAST_NORM, _LEAST_RATIO, _LEAST_IN_TRACE = 24.0, 400.0, 1e5


def magnitude_of_square(xp: Any, x: Any) -> Any:
    """‖ |X| |X| ‖ in the ∞-norm, in n² operations."""
    return xp.max(xp.sum(xp.abs(x) * xp.as_row(xp.sum(xp.abs(x), axis=-1)), axis=-1))


def largest_row(xp: Any, x: Any) -> Any:
    return xp.max(xp.sum(xp.abs(x), axis=-1))


def marked(xp: Any, output: Any, result: Any, norm: Any) -> Any:
    """The output, but all −∞ where the caller should make it again in wider numbers.

    `result()` is a function of a matrix of this norm.
    """
    if not (xp.context.wary or xp.context.has_settings) or xp.is_nested:
        return output
    is_large = norm > xp.setting(_LEAST_NORM if xp.context.wary else math.inf)

    def by_the_trace() -> Any:
        """That of F F cancels wherever F F does, and needs no product."""
        scale = 1 / xp.max(xp.abs(f := result()))
        terms = (f * scale) * (xp.conj(xp.adjoint(f)) * scale)
        may_cancel = is_large & (xp.sum(xp.abs(terms)) > _LEAST_IN_TRACE * xp.abs(xp.sum(terms)))

        def by_the_square() -> Any:
            x = f * scale
            cancels = magnitude_of_square(xp, x) > _LEAST_RATIO * largest_row(xp, x @ x)
            return xp.with_derivative(xp.where(may_cancel & cancels, -math.inf, output), output)

        return xp.branch(may_cancel, by_the_square, output)

    return xp.branch(is_large, by_the_trace, output)
