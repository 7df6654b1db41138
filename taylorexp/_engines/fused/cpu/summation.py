"""A `Summation` whose terms are made by a kernel."""

from __future__ import annotations

from array import array
from typing import Any

import numpy as np

from ...linear_maps import SparseMatrix
from ...request import Array
from ...summation import Keep, Start, Summation
from ...threads import share
from ..launch import HostMemory
from .layout import BLOCK, QUADS, ROWS, TERM_JOB, TERM_MEASURES, TermDesign
from .loader import kernel_for

# In entries of the matrix: what a thread takes at a time, and what pays for waking another.
_CHUNK, _THREAD = 2**17, 2**18
_TERM, _FOLLOWING, _END = map(TERM_JOB.index, ("term", "following", "n"))


class FusedSummation(Summation):
    """For one vector."""

    def __init__(self, memory: HostMemory, a: SparseMatrix, start: Start) -> None:
        ops, xp, precision, v = a.ops, a.ops.xp, a.ops.precision(start.v), start.v
        blocks, entries = -(-a.n // BLOCK), a.n + a.values.shape[0]
        place = {"shape": (blocks * BLOCK, 1), "dtype": v.dtype, "device": ops.device(v)}
        term, following = (xp.zeros(**place) for _ in range(2))
        term[: a.n] = v
        total = term * start.weight
        self.a, self.start, self.count = a, start, 1
        self.term, self.previous, self.total = (x[: a.n] for x in (term, following, total))
        parts = tuple(1 + ops.is_complex(x) for x in (a.values, v, total))
        self._run = kernel_for(TermDesign(precision, parts, a.starts.itemsize)).run

        chunk = 1 + _CHUNK * blocks // entries
        self._is_one_chunk = chunk >= blocks
        self._threads = min(entries // _THREAD, memory.thread_limit()) if entries > _THREAD else 1
        self.stride = min(max(2 * self.stride, _CHUNK // entries), 32)
        self._measures = _zeros("d", len(TERM_MEASURES) * -(-blocks // chunk))
        self._held = {
            "term_flags": array("b", [1]) * blocks,
            "following_flags": _zeros("b", blocks),
            "sources": _zeros("i", 4 * QUADS * blocks),
            "stencils": _zeros("b", blocks * BLOCK // ROWS),
            "quads": _zeros("b", blocks),
            "measures": self._measures,
        }
        arrays = {"starts": a.starts, "columns": a.columns, "values": a.values}
        arrays |= {"term": term, "following": following, "total": total}
        words = {name: memory.address(x) for name, x in arrays.items()}
        words |= {name: x.buffer_info()[0] for name, x in self._held.items()}
        words |= {"n": a.n, "blocks": blocks, "chunk": chunk}
        self._job = array("q", [words.get(name, 0) for name in TERM_JOB])

    def advance(self, scale: float, sign: float, weights: np.ndarray, keep: Keep | None) -> None:
        job, centre, floor = self._job, self.start.centre, 0 if self.start.prunes else -1
        numbers = array("d", [centre.real, centre.imag, scale, 0, sign, 0, floor, 0])
        wide = array("d", weights.astype(complex).tobytes())
        addresses = job.buffer_info()[0], numbers.buffer_info()[0]
        at_once = self.stride if self._is_one_chunk and keep is None else 1
        for done in range(0, len(weights), at_once):
            count = min(at_once, len(weights) - done)
            job[0], job[1], job[2] = 0, count, wide.buffer_info()[0] + 16 * done
            if self._threads > 1:
                share(lambda: self._run(*addresses), self._threads)
            else:
                while self._run(*addresses):
                    pass
            if count % 2:
                job[_TERM:_END] = job[_FOLLOWING:_END] + job[_TERM:_FOLLOWING]
                self.term, self.previous = self.previous, self.term
            self.count += count
            if keep:
                keep(self.term)

    def measure(self) -> tuple[Array, Array]:
        return sum(self._of_chunks("size")), self.start.mass() + sum(self._of_chunks("mass"))

    def has_settled(self) -> bool:
        least = self.a.ops.precision(self.term).least_normal
        return not max(self._of_chunks("excess")) > 2 * ROWS * least

    def _of_chunks(self, name: str) -> array[float]:
        return self._measures[TERM_MEASURES.index(name) :: len(TERM_MEASURES)]


def _zeros(kind: str, count: int) -> array[Any]:
    return array(kind, [0]) * count
