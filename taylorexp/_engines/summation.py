"""A weighted sum of the vectors that a three-term recurrence with a linear map makes."""

from __future__ import annotations

import numpy as np

from .linear_maps import LinearMap, column_sizes
from .request import Array


class Summation:
    """It begins with `weight` times `v`. `term` is the latest, and lasts until the next is made."""

    def __init__(self, a: LinearMap, centre: complex, v: Array, weight: complex) -> None:
        self.a, self.centre, self.weight = a, centre, weight
        self.term, self.previous, self.total = v, v, v * weight

    def advance(self, scale: float, sign: float, weight: complex) -> None:
        """Adds `weight` times the next term, scale (A − centre I) term − sign previous."""
        ops, following = self.a.ops, self.a @ self.term
        if self.centre:
            following = ops.accumulate(following, -self.centre, self.term)
        following *= scale
        if sign:
            following = ops.accumulate(following, -sign, self.previous)
        self.term, self.previous, self.weight = following, self.term, weight
        if weight:
            self.total = ops.accumulate(self.total, weight, following)

    def sizes(self) -> np.ndarray:
        """Of each column of the latest term, to within a small factor."""
        return column_sizes(self.a.ops, self.term)

    def has_settled(self) -> bool:
        """Whether the latest term counted in no component."""
        xp, precision = self.a.ops.xp, self.a.ops.precision(self.term)
        change = xp.abs(self.term * self.weight) - precision.least_normal
        return not xp.any(change > xp.abs(self.total) * 2.0**-precision.bits)
