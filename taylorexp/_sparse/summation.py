"""A weighted sum of the vectors that a three-term recurrence with a linear map makes."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from .._machine.request import Array
from .._schemes.ladder import Precision
from .linear_maps import LinearMap


class TermBuffer(Protocol):
    """Is handed each term in turn, or has several written into its `room`."""

    def __call__(self, term: Array) -> None: ...
    def free_rows(self) -> Array: ...
    def filled(self, count: int) -> None: ...


class FirstTerm(NamedTuple):
    """A sum in A − centre I begins with `weight` times `v`, whose columns are of this `size`.

    If it `prunes`, a term may be cut to zero wherever it no longer counts in the sum.
    """

    centre: complex
    prunes: bool
    v: Array
    size: np.ndarray
    weight: complex

    def norm_sum(self) -> np.ndarray:
        return self.size * abs(self.weight)


class Summation:
    """It has added up `count` terms."""

    # Terms worth making between two measurements, each of which can take as long as a term.
    check_interval = 4

    def __init__(self, a: LinearMap, first_term: FirstTerm) -> None:
        self.a, self.first_term, self.count = a, first_term, 1
        self.term, self.previous, self.total = (
            first_term.v,
            first_term.v,
            first_term.v * first_term.weight,
        )
        self._weight, self._norm_sum, self._unmeasured = (
            first_term.weight,
            first_term.norm_sum(),
            0.0,
        )

    def advance(
        self, scale: float, sign: float, weights: np.ndarray, buffer: TermBuffer | None
    ) -> None:
        """Adds each weight times the next term, scale (A − centre I) term − sign previous."""
        ops, centre = self.a.ops, self.first_term.centre
        for weight in map(weights.item, range(len(weights))):
            following = self.a @ self.term
            if centre:
                following = ops.accumulate(following, -centre, self.term)
            following *= scale
            if sign:
                following = ops.accumulate(following, -sign, self.previous)
            self.term, self.previous, self._weight = following, self.term, weight
            self.count, self._unmeasured = self.count + 1, self._unmeasured + abs(weight)
            if weight:
                self.total = ops.accumulate(self.total, weight, following)
            if buffer:
                buffer(following)

    def measure(self) -> tuple[Array, Array]:
        """For each column, roughly: the size of the latest term, and of all that was added up."""
        size = self.a.ops.column_sizes(self.term)
        self._norm_sum, self._unmeasured = self._norm_sum + size * self._unmeasured, 0.0
        return size, self._norm_sum

    def has_converged(self) -> bool:
        """Whether the latest term counted in no component."""
        xp, precision = self.a.ops.xp, self.a.ops.precision(self.term)
        change = xp.abs(self.term * self._weight) - precision.least_normal
        return not xp.any(change > xp.abs(self.total) * negligible_share(precision))

    def result(self) -> Array:
        return self.total


def negligible_share(precision: Precision) -> float:
    """Of a component of the sum. It is under a rounding error, since what is left out adds up."""
    return 2.0 ** (-3 - precision.bits)
