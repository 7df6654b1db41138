"""exp(tA) b by dense exponentials of the connected blocks that b reaches."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csgraph

from ..._engines.request import Request
from ..._programs.exponential import EXPONENTIAL
from ..host import NUMPY
from .structure import graph_of, reached_by, rows_of

LARGEST_BLOCK = 2100
_STACK_ENTRIES = 2**22


class Blocks:
    def __init__(self, a: Any, b: np.ndarray) -> None:
        starts = (b != 0).any(1)
        starts[0] |= not starts.any()  # so that there is a block
        reached = np.arange(len(b)) if starts.all() else reached_by(a, starts)
        a = a if len(reached) == len(b) else a[reached][:, reached]
        labels, strong = (
            csgraph.connected_components(graph_of(a), connection=x)[1] for x in ("weak", "strong")
        )
        sizes = np.bincount(labels)[labels]
        # The strong components are numbered in a topological order, which makes a chain triangular.
        order = np.lexsort((strong, labels, sizes))
        self._b, self._members, self.sizes = b, reached[order], sizes[order]
        places = np.argsort(order)
        self._rows, self._columns, self._values = places[rows_of(a)], places[a.indices], a.data

    def solutions(self, times: np.ndarray) -> np.ndarray:
        results = np.zeros((len(times), *self._b.shape), np.result_type(self._b, times))
        start = 0
        while start < len(self.sizes):  # a stack of blocks of one size at a time
            size = int(self.sizes[start])
            most = max(1, _STACK_ENTRIES // size**2) * size
            stop = min(start + most, int(self.sizes.searchsorted(size, "right")))
            members, stack = self._members[start:stop].reshape(-1, size), self._dense(start, stop)
            for k, time in enumerate(times):
                (each,) = NUMPY.compute(EXPONENTIAL, Request(), time * stack).outputs
                results[k, members] = each @ self._b[members]
            start = stop
        return results

    def _dense(self, start: int, stop: int) -> np.ndarray:
        size, own = self.sizes[start], (start <= self._rows) & (self._rows < stop)
        rows = np.zeros((stop - start, size), self._values.dtype)
        rows[self._rows[own] - start, (self._columns[own] - start) % size] = self._values[own]
        return rows.reshape(-1, size, size)
