"""exp(tA) b by dense exponentials of the connected blocks that b reaches."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csgraph

from ..._machine.request import Request
from ..._programs.exponential import EXPONENTIAL
from ..numpy import NUMPY
from .structure import graph_of, reached_by

LARGEST_BLOCK = 2100
_STACK_ENTRIES = 2**22


class Blocks:
    def __init__(self, a: Any, b: np.ndarray) -> None:
        starts = (b != 0).any(1)
        starts[0] |= not starts.any()  # so that there is a block
        reached = reached_by(a, starts)
        graph = graph_of(a[reached][:, reached])
        labels, strong = (
            csgraph.connected_components(graph, connection=x)[1] for x in ("weak", "strong")
        )
        sizes = np.bincount(labels)[labels]
        # The strong components are numbered in a topological order, which makes a chain triangular.
        order = np.lexsort((strong, labels, sizes))
        self._a, self._b, self._members, self.sizes = a, b, reached[order], sizes[order]

    def solutions(self, times: np.ndarray) -> np.ndarray:
        results = np.zeros((len(times), *self._b.shape), np.result_type(self._b, times))
        for size in np.unique(self.sizes).tolist():
            groups = self._members[self.sizes == size].reshape(-1, size)
            length = max(1, _STACK_ENTRIES // size**2)
            for members in (groups[k : k + length] for k in range(0, len(groups), length)):
                entries = self._a[members.ravel()][:, members.ravel()].tocoo()
                stack = np.zeros((len(members), size, size), self._a.dtype)
                stack[(*divmod(entries.row, size), entries.col % size)] = entries.data
                for k, time in enumerate(times):
                    (each,) = NUMPY.compute(EXPONENTIAL, Request(), time * stack).outputs
                    results[k, members] = each @ self._b[members]
        return results
