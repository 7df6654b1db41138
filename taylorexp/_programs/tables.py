"""Evaluating a scheme from its table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .._language.protocol import Matrix, Scalar, Xp
from .._schemes.ladder import Ladder
from .._schemes.table import SQUARE, Row, Scheme, sole_term


class Evaluation:
    """X and the result of each step of a scheme, each without its multiple of I."""

    def __init__(self, xp: Xp, scheme: Scheme, x: Matrix, square: Matrix | None = None) -> None:
        self._xp, self._basis, self._results = xp, xp.new_basis(), {"A": x}
        for step, rows in zip(scheme.steps, scheme.table.steps, strict=True):
            if step == SQUARE and square is not None:
                self._results[step.name] = square
            else:
                left, right, plus = self.combined(rows)
                self._results[step.name] = xp.multiply_add(left, right, plus)

    def __getitem__(self, name: str) -> Matrix:
        return self._results[name]

    def combined(self, rows: Sequence[Row]) -> list[Any]:
        """The linear combination of the results so far that each row gives the weights of."""
        members = [*self._results.values()]
        mixed = [row for row in dict.fromkeys(rows) if any(row) and sole_term(row) is None]
        found = self._xp.weighted_sums(self._basis, mixed, members) if mixed else []
        sums = dict(zip(mixed, found, strict=True))
        return [sums.get(row) if (k := sole_term(row)) is None else members[k] for row in rows]


def evaluate(xp: Xp, scheme: Scheme, x: Matrix, square: Matrix | None = None) -> Matrix:
    """T(X) − T(0), for the scheme's polynomial or quotient T."""
    steps, table = Evaluation(xp, scheme, x, square), scheme.table
    if table.denominator is None:
        return steps.combined([table.result])[0]
    above, below = steps.combined([table.result, table.denominator])
    return xp.solve(xp.plus_diagonal(below, 1.0), above)


def evaluate_cheapest(xp: Xp, ladder: Ladder, norm: Scalar, x: Matrix, square: Matrix) -> Matrix:
    """The same, by the first scheme of the ladder whose θ is at least this norm."""

    def up_to(rung: int) -> Matrix:
        return xp.branch(
            rung == 0 or norm > xp.setting(ladder.thetas[rung - 1]),
            lambda: evaluate(xp, ladder.schemes[rung], x, square),
            lambda: up_to(rung - 1),
        )

    return up_to(len(ladder.schemes) - 1)
