"""M x' = A x + s by the dense method, on each connected block that b or s reaches."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csgraph

from ..._drivers.forcing import FORCED
from ..._engines.request import Request
from ..host import NUMPY
from .structure import graph_of, reached_by, rows_of

_STACK_ENTRIES = 2**22


class Blocks:
    """`sizes` has, for each state that is reached, the size of its block."""

    def __init__(self, a: Any, b: np.ndarray, source: Any, mass: Any) -> None:
        links = graph_of(a) if mass is None else graph_of(a) + graph_of(mass)
        starts = (b != 0).any(1) | (source is not None and (source != 0).any(1))
        starts[0] |= not starts.any()  # so that there is a block
        reached = np.arange(len(b)) if starts.all() else reached_by(links, starts)

        def within(x: Any) -> Any:
            return x if x is None or len(reached) == len(b) else x[reached][:, reached]

        links = graph_of(within(links))
        labels, strong = (
            csgraph.connected_components(links, connection=x)[1] for x in ("weak", "strong")
        )
        sizes = np.bincount(labels)[labels]
        # The strong components are numbered in a topological order, which makes a chain triangular.
        order = np.lexsort((strong, labels, sizes))
        self._members, self.sizes, self._places = reached[order], sizes[order], np.argsort(order)
        self._a, self._b, self._source, self._mass = within(a), b, source, within(mass)
        # Whether amounts mostly pass one way, so that their sizes may differ without bound.
        self.is_one_way = 2 * np.bincount(strong).max() <= sizes.max()

    def solutions(self, times: np.ndarray) -> np.ndarray:
        results = np.zeros((len(times), *self._b.shape), np.result_type(self._b, times))
        start, times = 0, times.astype(results.dtype)
        while start < len(self.sizes):  # a stack of blocks of one size at a time
            size = int(self.sizes[start])
            most = max(1, _STACK_ENTRIES // size**2) * size
            stop = min(start + most, int(self.sizes.searchsorted(size, "right")))
            members = self._members[start:stop].reshape(-1, size)
            a, b = self._dense(self._a, start, stop), self._b[members].astype(results.dtype)
            source = b[..., :0] if self._source is None else self._source[members].astype(b.dtype)
            mass = a[..., :0] if self._mass is None else self._dense(self._mass, start, stop)
            length = max(1, _STACK_ENTRIES // a.size)
            for k in range(0, len(times), length):
                some = slice(k, k + length)
                found = NUMPY.perform(FORCED, Request(), a, b, times[some], source, mass)
                results[some, members] = found.outputs[0]
            start = stop
        return results

    def _dense(self, x: Any, start: int, stop: int) -> np.ndarray:
        rows, columns, size = self._places[rows_of(x)], self._places[x.indices], self.sizes[start]
        own, stack = (start <= rows) & (rows < stop), np.zeros((stop - start, size), self._b.dtype)
        stack[rows[own] - start, (columns[own] - start) % size] = x.data[own]
        return stack.reshape(-1, size, size)
