"""The memory layouts and number types that the sparse kernels share with their callers.

A kernel takes its arguments as an array of 64-bit fields. Each tuple named `_FIELDS` lists
those of one kernel in order.
"""

from __future__ import annotations

from typing import NamedTuple

from ..._schemes.ladder import Precision

GERSHGORIN_FIELDS = ("n", "starts", "columns", "values", "out", "bandwidth")
# A summation writes each term over the one before the last, which is `following`. Both
# have 32 bits of flags for every block of rows, with a bit set for each row that may be
# non-zero. Only blocks from `low` to `high` have any set, and no block reads another more than
# `block_bandwidth` away. The fields of `SUMMATION_CALL` are set anew for every call.
SUMMATION_CALL = ("taken", "count", "weights", "low", "high", "term_copies")
SUMMATION_FIELDS = (
    *(*SUMMATION_CALL, "term", "term_flags", "following", "following_flags", "total", "measures"),
    *("n", "blocks", "chunk", "block_bandwidth", "starts", "columns", "values"),
    *("stencils", "sources", "quads"),
)
# The kernel's second argument holds these as complex doubles, like the weights. A component of a
# term is set to zero where its excess over a negligible size is at most `pruned_below`.
SUMMATION_NUMBERS = ("centre", "scale", "sign", "pruned_below")
# Doubles that the kernel reports for every chunk of blocks.
SUMMATION_MEASURES = ("size", "norm_sum", "excess", "low", "high")
# ROWS rows are computed together, one to a SIMD lane, and BLOCK rows share 32 bits of flags.
# A block lists the blocks that it reads in up to QUADS groups of four. All three are heuristic.
ROWS, BLOCK, QUADS = 4, 16, 4


class SparseTypes(NamedTuple):
    """The number types of a kernel that reads a sparse matrix.

    `parts` holds 1 for real and 2 for complex: (matrix,) for Gershgorin bounds, and
    (matrix, terms, sum) for a summation.
    """

    precision: Precision
    parts: tuple[int, ...]
    index_bytes: int
