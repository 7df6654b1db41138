"""What the sparse kernels are told at run time."""

from __future__ import annotations

from typing import NamedTuple

from ..._schemes.ladder import Precision

GERSHGORIN_JOB = ("n", "starts", "columns", "values", "out", "bandwidth")
# A term of a sparse sum is written over the one before the last, which is `following`. Each of the
# two has 32 bits of flags for every block of rows, with a bit set for each row that may not be
# zero. Only blocks from `low` to `high` have any, and none reads a block further than `reach`.
SUMMATION_CALL = ("taken", "count", "weights", "low", "high", "term_copies")
SUMMATION_JOB = (
    *(*SUMMATION_CALL, "term", "term_flags", "following", "following_flags", "total", "measures"),
    *("n", "blocks", "chunk", "block_bandwidth", "max_diagonals", "starts", "columns", "values"),
    *("stencils", "sources", "quads", "diagonals", "offsets", "copies"),
)
# Each a complex double, as the weights are. A row is zeroed where its excess is `pruned_below`.
SUMMATION_NUMBERS = ("centre", "scale", "sign", "pruned_below")
SUMMATION_MEASURES = (
    "size",
    "norm_sum",
    "excess",
    "low",
    "high",
)  # doubles, for every chunk of blocks
# The rows that go side by side, and those of a block. A block lists the others that it reads, in
# up to so many quads, and may be copied out in up to so many diagonals.
ROWS, BLOCK, QUADS, DIAGONALS = 4, 16, 4, 8
# A mixing makes a few rows at a time, from a panel with so many bytes of each vector.
WEIGHTED_SUMS_WORDS = (
    "next",
    "chunk",
    "size",
    "rows",
    "terms",
    "real_terms",
    "weights_stride",
    "adds",
)
WEIGHTED_SUMS_JOB = (*WEIGHTED_SUMS_WORDS, "sources", "weights", "out")
TILE_ROWS, PANEL = 4, 1536


class SparseTypes(NamedTuple):
    """The number types of a kernel that reads a sparse matrix.

    `parts` holds 1 for real and 2 for complex: (matrix,) for Gershgorin bounds, and
    (matrix, terms, sum) for a summation.
    """

    precision: Precision
    parts: tuple[int, ...]
    index_bytes: int


class DenseTypes(NamedTuple):
    """The number type of a kernel that reads only vectors: `parts` is 1 if real, 2 if complex."""

    precision: Precision
    parts: int
