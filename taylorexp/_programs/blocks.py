"""Block matrices, so that a scheme's table can run on one without multiplying its zeros."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .._schemes.table import Row, Scheme
from .tables import evaluate

# By row and column. A block that is missing is zero, and two that are the same are made once.
Blocks = dict[tuple[int, int], Any]


def evaluate_blocks(xp: Any, scheme: Scheme, x: dict[tuple[int, int], Any | None]) -> Blocks:
    """T(X) − I. The pattern of X must be that of its powers too."""
    return evaluate(_OnBlocks(xp), scheme, {at: y for at, y in x.items() if y is not None})


class _OnBlocks:
    """The operations that a table needs."""

    def __init__(self, xp: Any) -> None:
        self._xp, self.new_basis = xp, xp.new_basis

    def multiply_add(self, x: Blocks, y: Blocks, plus: Blocks | None) -> Blocks:
        made: dict[Any, Any] = {}
        result = {}
        for i, j in x:
            pairs = tuple((x[i, k], y[k, j]) for row, k in x if row == i and (k, j) in y)
            if (key := (pairs, total := plus and plus[i, j])) not in made:
                for left, right in pairs:
                    total = self._xp.multiply_add(left, right, total)
                made[key] = total
            result[i, j] = made[key]
        return result

    def weighted_sums(self, basis: Any, rows: Sequence[Row], members: list[Blocks]) -> list[Blocks]:
        made: dict[Any, Any] = {}
        for at in members[0]:
            if (own := tuple(x[at] for x in members)) not in made:
                made[own] = self._xp.weighted_sums((basis, at), rows, own)
        sums = {at: made[tuple(x[at] for x in members)] for at in members[0]}
        return [{at: x[k] for at, x in sums.items()} for k in range(len(rows))]
