"""What the summation kernel learns of a sparsity pattern, kept for every summation of a call."""

from __future__ import annotations

from itertools import accumulate

from ..._engines.kernels.cpu.layout import aligned, aligned_bytes
from ..._engines.memory import HostMemory
from ..._lazy import cached_property
from ..linear_maps import SparseMatrix
from .layout import BLOCK, QUADS, ROWS

# In matrix entries: what a thread takes at a time, and what pays for waking another. Heuristic.
CHUNK, _ENTRIES_PER_THREAD = 2**17, 2**18


class SparsityCache:
    """Tables that the kernel fills for each block of rows, and the blocks' split among threads.

    `bandwidth` is the largest |i − j| of a stored entry a_ij.
    """

    def __init__(self, memory: HostMemory, a: SparseMatrix, bandwidth: int) -> None:
        n, stored = a.n, a.values.shape[0]
        self.blocks, self.entries = -(-n // BLOCK), n + stored
        wanted = self.entries // _ENTRIES_PER_THREAD
        self.threads = min(wanted, memory.thread_limit()) if wanted > 1 else 1
        self.chunk = 1 + CHUNK * self.blocks // self.entries if wanted > 1 else self.blocks
        self.chunks = -(-self.blocks // self.chunk)

        self._fixed_words = {
            "n": n,
            "blocks": self.blocks,
            "chunk": self.chunk,
        }
        self._fixed_words |= {
            x: memory.address(getattr(a, x)) for x in ("starts", "columns", "values")
        }
        self._fixed_words["block_bandwidth"] = -(-bandwidth // BLOCK)
        self._bytes_for_a_block = {
            "stencils": BLOCK // ROWS,
            "quads": 1,
            "sources": 32 * QUADS,
        }

    @cached_property
    def fields(self) -> dict[str, int]:
        """Those of the `SUMMATION_FIELDS` that depend only on the matrix.

        The tables are allocated on first use, once the search for a symmetry has freed its memory.
        """
        sizes = [aligned(x * self.blocks) for x in self._bytes_for_a_block.values()]
        first, self._memory = aligned_bytes(sum(sizes))
        places = accumulate(sizes, initial=first)
        return self._fixed_words | dict(zip(self._bytes_for_a_block, places, strict=False))
