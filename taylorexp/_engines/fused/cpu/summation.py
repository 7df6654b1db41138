"""A `Summation` whose terms are made by a kernel."""

from __future__ import annotations

import math
from array import array
from functools import partial
from typing import Any

import numpy as np

from ...linear_maps import SparseMatrix
from ...request import Array
from ...summation import Keep, Start, Summation
from ...threads import share
from ..launch import HostMemory
from .layout import BLOCK, QUADS, ROWS, TERM_CALL, TERM_JOB, TERM_MEASURES, SparseDesign
from .loader import kernel_for

# In entries of the matrix: what a thread takes at a time, and what pays for waking another.
_CHUNK, _THREAD = 2**17, 2**18
_PAIRS = [[TERM_JOB.index(x + end) for x in ("term", "following")] for end in ("", "_flags")]


def fused_summation(memory: HostMemory, a: SparseMatrix, start: Start) -> Summation | None:
    """None for several vectors that are better off sharing their products.

    Alone, each has a fixed cost, and reads the whole matrix again unless its terms are pruned.
    """
    if start.v.shape[1] == 1:
        return FusedSummation(memory, a, start)
    is_thin = a.n >= 4096 and a.values.shape[0] <= 16 * a.n
    return _ByColumns(memory, a, start) if is_thin or (start.prunes and a.n >= 512) else None


class FusedSummation(Summation):
    """For one vector, which it pads to whole blocks."""

    def __init__(self, memory: HostMemory, a: SparseMatrix, start: Start) -> None:
        ops, v, precision = a.ops, start.v, a.ops.precision(start.v)
        self.a, self.start, self.count = a, start, 1
        self._first_mass, self._least = start.mass().item(), precision.least_normal

        self._blocks, entries = -(-a.n // BLOCK), a.n + a.values.shape[0]
        self._chunk = 1 + _CHUNK * self._blocks // entries
        self._threads = min(entries // _THREAD, memory.thread_limit()) if entries > _THREAD else 1
        cost = entries // 8 if start.prunes else entries
        self.stride = min(max(self.stride, _CHUNK // (1 + cost)), 32)

        place = {"dtype": v.dtype, "device": ops.device(v)}
        term, following = (ops.xp.zeros((self._blocks * BLOCK, 1), **place) for _ in range(2))
        term[: a.n] = v
        vectors = {"term": term, "following": following, "total": term * start.weight}
        self.term, self.previous, self.total = (x[: a.n] for x in vectors.values())
        parts = tuple(1 + ops.is_complex(x) for x in (a.values, v, self.total))
        self._run = kernel_for(SparseDesign(precision, parts, a.starts.itemsize)).run

        flags = np.packbits(ops.read_all(term[:, 0]) != 0, bitorder="little").view(
            f"<u{BLOCK // 8}"
        )
        (live,) = flags.nonzero()
        self._span = (int(live[0]), int(live[-1]) + 1) if live.size else (0, 0)
        self._notes = {
            "term_flags": array("i", flags.astype(np.intc).tobytes()),
            "following_flags": _zeros("i", self._blocks),
            "stencils": _zeros("b", self._blocks * BLOCK // ROWS),
            "sources": _zeros("i", self._blocks * 8 * QUADS),
            "quads": _zeros("b", self._blocks),
            "measures": _zeros("d", len(TERM_MEASURES) * -(-self._blocks // self._chunk)),
        }
        arrays = {"starts": a.starts, "columns": a.columns, "values": a.values, **vectors}
        words = {"n": a.n, "blocks": self._blocks, "chunk": self._chunk}
        words |= {name: memory.address(x) for name, x in arrays.items()}
        words |= {name: x.buffer_info()[0] for name, x in self._notes.items()}
        self._job = array("q", [words.get(name, 0) for name in TERM_JOB])

    def advance(self, scale: float, sign: float, weights: np.ndarray, keep: Keep | None) -> None:
        job, centre, pruned = self._job, self.start.centre, 0 if self.start.prunes else -math.inf
        numbers = array("d", [centre.real, centre.imag, scale, 0, sign, 0, pruned, 0])
        wide = array("d", weights.astype(complex).tobytes())
        run = partial(self._run, job.buffer_info()[0], numbers.buffer_info()[0])
        at_once = self.stride if self._chunk >= self._blocks and keep is None else 1
        for done in range(0, len(weights), at_once):
            count = min(at_once, len(weights) - done)
            first, last = self._reachable(count)
            words = 0, count, wide.buffer_info()[0] + 16 * done, first, last
            job[: len(TERM_CALL)] = array("q", words)
            if self._threads > 1 and last - first > 2 * self._chunk:
                share(run, self._threads)
            else:
                while run():
                    pass
            if count % 2:
                for i, j in _PAIRS:
                    job[i], job[j] = job[j], job[i]
                self.term, self.previous = self.previous, self.term
            self.count += count
            if keep:
                keep(self.term)

    def measure(self) -> tuple[Array, Array]:
        return sum(self._of_chunks("size")), sum(self._of_chunks("mass"), self._first_mass)

    def has_settled(self) -> bool:
        # It is a sum over lanes, in each of which the least normal number is held back.
        return not max(self._of_chunks("excess")) > 2 * ROWS * self._least

    def _reachable(self, count: int) -> tuple[int, int]:
        """The blocks to look at for so many more terms.

        The first term lists the sources of every block outside the span, and so finds their reach.
        """
        if self.count == 1:
            return 0, self._blocks
        distance = int(max(self._of_chunks("reach"))) * (self.count - 1 + count)
        return max(self._span[0] - distance, 0), min(self._span[1] + distance, self._blocks)

    def _of_chunks(self, name: str) -> array[float]:
        return self._notes["measures"][TERM_MEASURES.index(name) :: len(TERM_MEASURES)]


class _ByColumns(Summation):
    def __init__(self, memory: HostMemory, a: SparseMatrix, start: Start) -> None:
        starts = (
            start._replace(v=start.v[:, k : k + 1], size=start.size[k : k + 1])
            for k in range(start.v.shape[1])
        )
        self._each = [FusedSummation(memory, a, x) for x in starts]
        self.a, self.start, self.count, self.stride = a, start, 1, self._each[0].stride

    def advance(self, scale: float, sign: float, weights: np.ndarray, keep: Keep | None) -> None:
        for some in weights[:, None] if keep else [weights]:
            for sums in self._each:
                sums.advance(scale, sign, some, None)
            if keep:
                keep(self.a.ops.xp.concat([sums.term for sums in self._each], axis=1))
        self.count += len(weights)

    def measure(self) -> tuple[Array, Array]:
        size, mass = np.array([sums.measure() for sums in self._each]).T
        return size, mass

    def has_settled(self) -> bool:
        return all(sums.has_settled() for sums in self._each)

    def result(self) -> Array:
        return self.a.ops.xp.concat([sums.total for sums in self._each], axis=1)


def _zeros(kind: str, count: int) -> array[Any]:
    return array(kind, [0]) * count
