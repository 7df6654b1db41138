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
from .layout import (
    BLOCK,
    CACHE_LINE,
    DIAGONALS,
    QUADS,
    ROWS,
    TERM_CALL,
    TERM_JOB,
    TERM_MEASURES,
    SparseDesign,
)
from .loader import kernel_for

# In entries of the matrix: what a thread takes at a time, and what pays for waking another.
_CHUNK, _THREAD = 2**17, 2**18
_MOST_AT_ONCE = 64
# A copy of a larger matrix would not stay in the cache.
_COPIED_UP_TO = 2**16
_PAIRS = [[TERM_JOB.index(x + end) for x in ("term", "following")] for end in ("", "_flags")]


def fused_summation(memory: HostMemory, a: SparseMatrix, start: Start) -> Summation | None:
    """None for several vectors that are better off sharing their products.

    Alone, each has a fixed cost, and reads the whole matrix again unless its terms are pruned.
    """
    if start.v.shape[1] == 1:
        return FusedSummation(memory, a, start)
    is_thin = a.n >= 4096 and a.values.shape[0] <= 16 * a.n
    return _ByColumns(memory, a, start) if is_thin or (start.prunes and a.n >= 512) else None


class _Notes:
    """What the kernel finds out about a matrix as it goes, which every later sum can use."""

    def __init__(self, memory: HostMemory, a: SparseMatrix) -> None:
        self.blocks = blocks = -(-a.n // BLOCK)
        self.entries = entries = a.n + a.values.shape[0]
        self.chunk = 1 + _CHUNK * blocks // entries
        self.threads = min(entries // _THREAD, memory.thread_limit()) if entries > _THREAD else 1
        self.reach = _zeros("d", -(-blocks // self.chunk))
        # The edges of a periodic grid add two.
        room = min(-(-a.values.shape[0] // a.n) + 2, DIAGONALS)
        room *= a.n <= _COPIED_UP_TO and a.values.shape[0] <= room * a.n
        self._copies = np.zeros(room * blocks * BLOCK * a.values.itemsize + CACHE_LINE, np.uint8)
        self._kept = {
            "diagonals": array("b", [0 if room else -1]) * blocks,
            "offsets": _zeros("i", blocks * DIAGONALS * bool(room)),
            "stencils": _zeros("b", blocks * BLOCK // ROWS),
            "sources": _zeros("i", blocks * 8 * QUADS),
            "quads": _zeros("b", blocks),
            "reach": self.reach,
        }
        self.words = {"n": a.n, "blocks": blocks, "chunk": self.chunk, **_addresses(self._kept)}
        self.words |= {
            "room": room,
            "copies": -(-self._copies.ctypes.data // CACHE_LINE) * CACHE_LINE,
        }
        self.words |= {x: memory.address(getattr(a, x)) for x in ("starts", "columns", "values")}


class FusedSummation(Summation):
    """For one vector, which it pads to whole blocks."""

    def __init__(self, memory: HostMemory, a: SparseMatrix, start: Start) -> None:
        ops, v, precision = a.ops, start.v, a.ops.precision(start.v)
        self.a, self.start, self.count, self._memory = a, start, 1, memory
        self._first_mass, self._least = start.mass().item(), precision.least_normal
        self._notes = a.notes = notes = a.notes or _Notes(memory, a)
        cost = notes.entries // 32 if start.prunes else notes.entries
        self.stride = min(max(self.stride, _CHUNK // (1 + cost)), _MOST_AT_ONCE)

        shape = 2, (notes.blocks + 2) * BLOCK, 1
        pair = ops.xp.zeros(shape, dtype=v.dtype, device=ops.device(v))[:, BLOCK:-BLOCK]
        term, following = pair[0], pair[1]
        term[: a.n] = v
        vectors = {"term": term, "following": following, "total": term * start.weight}
        self.term, self.previous, self.total = (x[: a.n] for x in vectors.values())
        parts = tuple(1 + ops.is_complex(x) for x in (a.values, v, self.total))
        self._run = kernel_for(SparseDesign(precision, parts, a.starts.itemsize)).run

        bits = np.packbits(ops.read_all(term[:, 0]) != 0, bitorder="little")
        (live,) = (flags := bits.view(f"<u{BLOCK // 8}")).nonzero()
        self._span = (int(live[0]), int(live[-1]) + 1) if live.size else (0, 0)
        self._own = {
            "term_flags": array("i", flags.astype(np.intc).tobytes()),
            "following_flags": _zeros("i", notes.blocks),
            "measures": _zeros("d", len(TERM_MEASURES) * len(notes.reach)),
        }
        words = notes.words | _addresses(self._own)
        words |= {name: memory.address(x) for name, x in vectors.items()}
        self._job = array("q", [words.get(name, 0) for name in TERM_JOB])

    def advance(self, scale: float, sign: float, weights: np.ndarray, keep: Keep | None) -> None:
        job, centre, pruned = self._job, self.start.centre, 0 if self.start.prunes else -math.inf
        numbers = array("d", [centre.real, centre.imag, scale, 0, sign, 0, pruned, 0])
        wide = array("d", weights.astype(complex).tobytes())
        run, notes = partial(self._run, job.buffer_info()[0], numbers.buffer_info()[0]), self._notes
        done = 0
        while done < len(weights):
            # The first term looks at every block, and so tells where the others need look.
            is_alone = len(notes.reach) > 1 or (self.count == 1 and self._span != (0, notes.blocks))
            count, kept = 1 if is_alone else min(_MOST_AT_ONCE, len(weights) - done), 0
            if keep and (room := keep.room()).dtype == self.total.dtype:
                count, kept = min(count, room.shape[0]), self._memory.address(room)
            elif keep:
                count = 1
            first, last = (0, notes.blocks) if kept else self._reachable(count)
            words = 0, count, wide.buffer_info()[0] + 16 * done, first, last, kept
            job[: len(TERM_CALL)] = array("q", words)
            if notes.threads > 1 and last - first > 2 * notes.chunk:
                share(run, notes.threads)
            else:
                while run():
                    pass
            if count % 2:
                for i, j in _PAIRS:
                    job[i], job[j] = job[j], job[i]
                self.term, self.previous = self.previous, self.term
            self.count, done = self.count + count, done + count
            if keep:
                keep.filled(count) if kept else keep(self.term)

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
            return 0, self._notes.blocks
        distance = int(max(self._notes.reach)) * (self.count - 1 + count)
        return max(self._span[0] - distance, 0), min(self._span[1] + distance, self._notes.blocks)

    def _of_chunks(self, name: str) -> array[float]:
        return self._own["measures"][TERM_MEASURES.index(name) :: len(TERM_MEASURES)]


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


def _addresses(arrays: dict[str, array[Any]]) -> dict[str, int]:
    return {name: x.buffer_info()[0] for name, x in arrays.items()}
