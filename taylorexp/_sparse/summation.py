"""The sum Σₖ wₖ vₖ of the vectors that a three-term recurrence with a linear map generates."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from .._engines.request import Array
from .._schemes.ladder import Precision
from .linear_maps import LinearMap


class TermBuffer(Protocol):
    """A store for the terms vₖ, so that they can be summed again with other weights.

    Either call it with each term in turn, or write several into `free_rows()` and pass their number
    to `filled`.
    """

    def __call__(self, term: Array) -> None: ...
    def free_rows(self) -> Array: ...
    def filled(self, count: int) -> None: ...


class FirstTerm(NamedTuple):
    """The first term, `weight` · `v`, of a series in A − `centre` I.

    `size` holds the 1-norms of the columns of `v`. If the series `prunes`, a component of a term
    may be set to zero once it is negligible in the sum.
    """

    centre: complex
    prunes: bool
    v: Array
    size: np.ndarray
    weight: complex

    def norm_sum(self) -> np.ndarray:
        """Return |w₀| ‖v₀‖₁ for each column, which starts the sum Σₖ |wₖ| ‖vₖ‖₁."""
        return self.size * abs(self.weight)


class Summation:
    """A partial sum Σₖ wₖ vₖ of `count` terms, computed with array operations."""

    # Terms between two checks of convergence, each of which can cost as much as a term. Heuristic.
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
        """Add wₖ vₖ for each of the `weights`, and hand each vₖ to `buffer`.

        The recurrence is vₖ = scale (A − centre I) vₖ₋₁ − sign vₖ₋₂.
        """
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
        """Return ‖vₖ‖₁ of the latest term and an estimate of Σₖ |wₖ| ‖vₖ‖₁, for each column."""
        size = self.a.ops.column_sizes(self.term)
        self._norm_sum, self._unmeasured = self._norm_sum + size * self._unmeasured, 0.0
        return size, self._norm_sum

    def has_converged(self) -> bool:
        """Return whether the latest term was negligible in every component of the sum."""
        xp, precision = self.a.ops.xp, self.a.ops.precision(self.term)
        change = xp.abs(self.term * self._weight) - precision.least_normal
        return not xp.any(change > xp.abs(self.total) * negligible_share(precision))

    def result(self) -> Array:
        return self.total


def negligible_share(precision: Precision) -> float:
    """Return the fraction of a component of the sum below which a term is negligible there.

    It is an eighth of the unit roundoff, a heuristic margin, since the omitted terms add up.
    """
    return 2.0 ** (-3 - precision.bits)
