"""A `Summation` whose terms are made by a kernel."""

from __future__ import annotations

import struct
from array import array

import numpy as np

from ...linear_maps import SparseMatrix
from ...request import Array
from ...summation import Summation
from ...threads import share
from ..launch import HostMemory
from .layout import TERM_JOB, TermDesign
from .loader import kernel_for

# In entries of the matrix: what a thread takes at a time, and what pays for waking another.
_CHUNK, _THREAD = 2**17, 2**18
_FIRST, _TERM = map(TERM_JOB.index, ("first", "term"))


class FusedSummation(Summation):
    """For one vector. Only the rows that its non-zero components can have reached are worked."""

    def __init__(
        self, memory: HostMemory, a: SparseMatrix, centre: complex, v: Array, weight: complex
    ) -> None:
        ops, xp = a.ops, a.ops.xp
        self.a, self.term, self.previous = a, xp.empty_like(v), xp.zeros_like(v)
        self.term[...] = v
        self.total, self._centre = self.term * weight, centre
        parts = tuple(1 + ops.is_complex(x) for x in (a.values, v, self.total))
        self._run = kernel_for(TermDesign(ops.precision(v), parts, a.starts.itemsize)).run

        self._per_row = per_row = 1 + a.values.shape[0] // a.n
        chunk = 1 + _CHUNK // per_row
        self._measures = np.zeros((-(-a.n // chunk), 2), f"f{ops.precision(v).itemsize}")
        arrays = a.starts, a.columns, a.values, self.total, self.term, self.previous
        addresses = [*map(memory.address, arrays), self._measures.ctypes.data]
        self._job, self._numbers = array("q", [0, 0, a.n, chunk, *addresses]), array("d", [0] * 8)
        self._reach, self._threads = (0, 0), memory.thread_limit() if per_row * a.n > _THREAD else 1
        if not (v[0, 0] and v[-1, 0]):
            flags = ops.read_all(v[:, 0] != 0)
            self._job[_FIRST] = int(flags.argmax())
            self._job[_FIRST + 1] -= int(flags[::-1].argmax())
            self._reach = a.bandwidths

    def advance(self, scale: float, sign: float, weight: complex) -> None:
        job, (above, below), centre = self._job, self._reach, self._centre
        job[0] = 0
        job[_FIRST] = first = max(job[_FIRST] - above, 0)
        job[_FIRST + 1] = last = min(job[_FIRST + 1] + below, self.term.shape[0])
        numbers = centre.real, centre.imag, weight.real, weight.imag, scale, 0, sign, 0
        struct.pack_into("8d", self._numbers, 0, *numbers)
        addresses = job.buffer_info()[0], self._numbers.buffer_info()[0]
        if (threads := min(self._threads, (last - first) * self._per_row // _THREAD)) > 1:
            share(lambda: self._run(*addresses), threads)
        else:
            while self._run(*addresses):
                pass
        job[_TERM], job[_TERM + 1] = job[_TERM + 1], job[_TERM]
        self.term, self.previous = self.previous, self.term

    def sizes(self) -> np.ndarray:
        return np.add.reduce(self._measures[:, :1], dtype=float)

    def has_settled(self) -> bool:
        return not self._measures[:, 1].max() > self.a.ops.precision(self.term).least_normal
