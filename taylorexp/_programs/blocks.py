"""Block matrices, so that a scheme's table can run on one without multiplying its zeros."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from .._language.protocol import Matrix, Xp
from .._schemes.table import Row, Scheme
from .tables import evaluate

# By row and column. A block that is missing is zero, and two that are the same are made once.
Blocks = dict[tuple[int, int], Matrix]


def evaluate_blocks(
    xp: Xp, scheme: Scheme, x: Mapping[tuple[int, int], Matrix | None], square: Matrix
) -> Blocks:
    """T(X) − I, given the `square` of block (0, 0). X must have the pattern of its powers."""
    untyped: Any = evaluate  # which treats blocks as it does matrices
    on_blocks = _OnBlocks(xp, {(id(None), id(x[0, 0]), id(x[0, 0])): square})
    return untyped(on_blocks, scheme, {at: y for at, y in x.items() if y is not None})


class _OnBlocks:
    """The operations that a table needs. `known` holds products, by their terms' identities."""

    def __init__(self, xp: Xp, known: dict[object, Matrix]) -> None:
        self._xp, self.new_basis, self._known = xp, xp.new_basis, known

    def multiply_add(self, x: Blocks, y: Blocks, plus: Blocks | None) -> Blocks:
        made, result = dict(self._known), {}
        for i, j in x:
            pairs = tuple((x[i, k], y[k, j]) for row, k in x if row == i and (k, j) in y)
            total: Any = plus and plus[i, j]
            if (key := (id(total), *(id(z) for pair in pairs for z in pair))) not in made:
                for left, right in pairs:
                    total = self._xp.multiply_add(left, right, total)
                made[key] = total
            result[i, j] = made[key]
        return result

    def weighted_sums(self, basis: int, rows: Sequence[Row], members: list[Blocks]) -> list[Blocks]:
        made: dict[object, list[Matrix]] = {}
        for at in members[0]:
            if (key := tuple(id(x[at]) for x in members)) not in made:
                made[key] = self._xp.weighted_sums((basis, at), rows, [x[at] for x in members])
        sums = {at: made[tuple(id(x[at]) for x in members)] for at in members[0]}
        return [{at: x[k] for at, x in sums.items()} for k in range(len(rows))]
