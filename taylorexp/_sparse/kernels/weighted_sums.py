"""Weighted sums computed by a kernel, in one pass and on the library's own threads."""

from __future__ import annotations

import math
from array import array

import numpy as np

from ..._machine.arrays.operations import Operations
from ..._machine.cpu.layout import aligned_bytes
from ..._machine.cpu.loader import kernel_for
from ..._machine.launch import HostMemory, address_of
from ..._machine.request import Array
from ..._machine.threads import share
from ..weighted_sums import WeightedSums
from .designs import WeightedSumsDesign
from .layout import PANEL, TILE_ROWS

# In bytes of a vector times the number of weights: what a thread takes at a time, and what pays for
# waking another. Heuristic.
_CHUNK, _WORK_PER_THREAD = 2**22, 2**23


def fused_weighted_sums(memory: HostMemory, ops: Operations, sums: WeightedSums) -> Array:
    """Compute the sums in place with a kernel that takes real weights, and return the array.

    A complex term (a + ib) v becomes a v + b (iv). Most terms need only one of the two.
    """
    weights, vectors, target, first, adds = sums
    precision, count = ops.precision(target), len(weights)
    run = kernel_for(WeightedSumsDesign(precision, 1 + ops.is_complex(target))).run
    size = math.prod(target.shape[1:]) * ops.itemsize(target)

    start, terms = memory.address(vectors), weights.shape[1]
    sources, real_terms = np.arange(start, start + terms * size, size, dtype=np.int64), terms
    if weights.dtype.kind == "c":
        weights = np.hstack([weights.real, weights.imag])
        (used,) = np.nonzero(weights.any(axis=0))
        sources, weights, real_terms = (
            sources[used % terms],
            weights[:, used],
            int((used < terms).sum()),
        )
    table = np.zeros((len(sources), count + TILE_ROWS), f"f{precision.itemsize}")
    table[:, :count] = weights.T

    chunk = PANEL * (1 + _CHUNK // (PANEL * table.size))
    words = 0, chunk, size, count, len(sources), real_terms, table.strides[0], adds
    places = address_of(sources), address_of(table), memory.address(target) + first * size
    job, threads = array("q", [*words, *places]), size * table.size // _WORK_PER_THREAD

    def work() -> bool:
        panel, _memory = aligned_bytes(len(sources) * PANEL, np.empty)
        return bool(run(job.buffer_info()[0], panel))

    share(work, min(threads, memory.thread_limit()) if threads > 1 else 1)
    return target
