"""A `Summation` whose terms are made by a kernel."""

from __future__ import annotations

import math
from array import array
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ..._machine.cpu.layout import CACHE_LINE
from ..._machine.cpu.loader import kernel_for
from ..._machine.launch import HostMemory, address_of
from ..._machine.request import Array
from ..._machine.threads import share
from ..linear_maps import SparseMatrix
from ..summation import Keep, Start, Summation
from .designs import SparseDesign
from .layout import BLOCK, ROWS, TERM_CALL, TERM_JOB, TERM_MEASURES
from .notes import CHUNK, Notes

_MOST_AT_ONCE = 64
_PAIRS = [[TERM_JOB.index(x + end) for x in ("term", "following")] for end in ("", "_flags")]


def fused_summation(memory: HostMemory, a: SparseMatrix, start: Start) -> Summation | None:
    """None for several vectors that are better off sharing their products.

    Alone, each has a fixed cost, and reads the whole matrix again unless its terms are pruned.
    """
    if (columns := start.v.shape[1]) == 1:
        return FusedSummation(memory, a, start)
    is_thin = a.values.shape[0] <= 16 * a.n and (columns <= 4 or a.n >= 2048)
    return _ByColumns(memory, a, start) if is_thin or (start.prunes and a.n >= 256) else None


def _pieces(weights: np.ndarray, keep: Keep | None) -> Iterator[tuple[np.ndarray, Array | None]]:
    """As many weights as there is room to keep the terms of, and that room."""
    while len(weights):
        room = keep.room()[: len(weights)] if keep else None
        count = len(weights if room is None else room)
        yield weights[:count], room
        if keep:
            keep.filled(count)
        weights = weights[count:]


class FusedSummation(Summation):
    """For one vector, and a matrix that a kernel has surveyed."""

    a: SparseMatrix

    def __init__(self, memory: HostMemory, a: SparseMatrix, start: Start) -> None:
        ops, v, precision = a.ops, start.v, a.ops.precision(start.v)
        self.a, self.start, self.count, self._memory = a, start, 1, memory
        self._first_mass, self._least = start.mass().item(), precision.least_normal
        self._weight = start.weight
        notes: Notes = a.notes
        cost = notes.entries // 32 if start.prunes else notes.entries
        self.stride = min(max(self.stride, CHUNK // (1 + cost)), _MOST_AT_ONCE)

        dtype = ops.xp.result_type(v, 1j) if isinstance(start.weight, complex) else v.dtype
        (first, term), (second, following) = self._zeros(v.dtype), self._zeros(v.dtype)
        self._terms, (self.total, total) = (first, second), self._zeros(dtype)
        first[...] = v
        ops.xp.multiply(v, start.weight, out=self.total)
        parts = (1 + a.is_complex, 1 + ops.is_complex(v), 1 + ops.is_complex(self.total))
        self._run = kernel_for(SparseDesign(precision, parts, a.starts.itemsize)).run

        self._own: dict[str, array[Any]] = {
            "term_flags": array("i", [2**BLOCK - 1]) * notes.blocks,  # any row may be live
            "following_flags": array("i", [0]) * notes.blocks,
            "measures": array("d", [0, 0, 0, 0, notes.blocks]) * notes.chunks,
        }
        words = {"term": term, "following": following, "total": total, **notes.words}
        words |= {name: x.buffer_info()[0] for name, x in self._own.items()}
        self._job = array("q", [words.get(name, 0) for name in TERM_JOB])

    def advance(self, scale: float, sign: float, weights: np.ndarray, keep: Keep | None) -> None:
        for some, room in _pieces(weights, keep):
            if room is None or room.dtype == self.total.dtype:
                self._make(scale, sign, some, room)
            else:
                room[...] = self.made(scale, sign, some)

    def made(self, scale: float, sign: float, weights: np.ndarray) -> Array:
        """Advances, and gives the terms."""
        ops, shape = self.a.ops, (len(weights), self.a.n, 1)
        terms = ops.xp.empty(shape, dtype=self.total.dtype, device=ops.device(self.total))
        self._make(scale, sign, weights, terms)
        return terms

    def _make(self, scale: float, sign: float, weights: np.ndarray, kept: Array | None) -> None:
        job, centre, pruned = self._job, self.start.centre, self._pruned_below(weights)
        numbers = array("d", [centre.real, centre.imag, scale, 0, sign, 0, pruned, 0])
        run = partial(self._run, job.buffer_info()[0], numbers.buffer_info()[0])
        notes = self.a.notes
        at_once = _MOST_AT_ONCE if notes.chunks == 1 else 1
        for done in range(0, len(weights), at_once):
            count = min(at_once, len(weights) - done)
            low, high = int(min(self._of_chunks("low"))), int(max(self._of_chunks("high")))
            place = 0 if kept is None else self._memory.address(kept[done:])
            wide = np.ascontiguousarray(weights[done : done + count], complex)
            words = 0, count, address_of(wide), low, high, place
            job[: len(TERM_CALL)] = array("q", words)
            if notes.threads > 1 and (place or high - low > 2 * notes.chunk):
                share(run, notes.threads)
            else:
                while run():
                    pass
            for i, j in _PAIRS * (count % 2):
                job[i], job[j] = job[j], job[i]
        self.count += len(weights)

    def measure(self) -> tuple[Array, Array]:
        return sum(self._of_chunks("size")), sum(self._of_chunks("mass"), self._first_mass)

    def has_settled(self) -> bool:
        # It is a sum over lanes, in each of which the least normal number is held back.
        return not max(self._of_chunks("excess")) > 2 * ROWS * self._least

    def _pruned_below(self, weights: np.ndarray) -> float:
        """Once the weights fall fast, all that an underflowed change leads to is as small."""
        if not self.start.prunes:
            return -math.inf
        is_falling, self._weight = 4 * abs(weights[0]) < abs(self._weight), weights[-1]
        return 2 * self._least if is_falling else 0.0

    def _zeros(self, dtype: Any) -> tuple[Array, int]:
        """A column that starts a cache line, with zeros around its blocks; and its address."""
        length, ops = (self.a.notes.blocks + 3) * BLOCK, self.a.ops
        x = ops.xp.zeros((length, 1), dtype=dtype, device=ops.device(self.start.v))
        address = self._memory.address(x)
        skip = BLOCK + -address % CACHE_LINE // x.itemsize
        return x[skip : skip + self.a.n], address + skip * x.itemsize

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
        for some, room in _pieces(weights, keep):
            for k, sums in enumerate(self._each):
                if room is None:
                    sums.advance(scale, sign, some, None)
                else:
                    room[..., k : k + 1] = sums.made(scale, sign, some)
        self.count += len(weights)

    def measure(self) -> tuple[Array, Array]:
        size, mass = np.array([sums.measure() for sums in self._each]).T
        return size, mass

    def has_settled(self) -> bool:
        return all(sums.has_settled() for sums in self._each)

    def result(self) -> Array:
        return self.a.ops.xp.concat([sums.total for sums in self._each], axis=1)
