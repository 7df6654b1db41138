"""What the kernel is told at run time: the job, and the plan for its size of matrix.

The general kernel takes n and the scheme tables as data, so it is compiled once for each dtype.
Sizes and offsets are in bytes.
"""

from __future__ import annotations

import math
from functools import lru_cache
from itertools import chain, product
from typing import Any, NamedTuple

import numpy as np

from ..._schemes.ladder import Ladder
from ..._schemes.table import Row, sole_term, terms
from ..launch import address_of
from ..machine import Settings, Variant, ladder_settings
from ..request import Request

# The words of a job, before its operands. `next` is the first matrix that no thread has taken,
# and `done` counts those that are written.
JOB = ("next", "done", "overflowed", "products", "count", "chunk", "plan", "identity", "limit")
TREE_JOB = ("trees", "steps", "backward", "rests", "ones", "gradients")
# Of the kernel's own symbols.
PREFIX = "taylorexp_"
ENTRY = PREFIX + "kernel"

# Registers hold a tile of a product (rows, cells), or a run of cells of a linear combination.
TILES = ((4, 3), (3, 3), (4, 2), (8, 1), (2, 2), (1, 1))
RUNS = (9, 8, 4)

# The workspace is a row of slots, one jet each. The members of the basis start at "input".
SLOTS = ("zero", "ones", "scratch", "left", "right", "plus", "result", "input", "square")

CACHE_LINE = 64


class Design(NamedTuple):
    """What one compiled kernel serves: any size and ladder, or one `n` with the usual ladder."""

    variant: Variant
    n: int = 0
    is_tree: bool = False  # of an ordered product, in place of the variant's function

    def vectors(self) -> int:
        """How many go side by side. Few numbers would wait on each other, and on each branch."""
        numbers = self.n**2 * self.variant.parts
        return 2 if 0 < numbers <= 4 else 1

    def ladder(self) -> Ladder:
        return self.variant.function.ladder(Request(), self.variant.precision)

    def write(self, triple: str, vector_bytes: int) -> str:
        from . import compiler, tree

        if self.is_tree:
            return tree.write_module(self, triple)
        return compiler.write_module(self, triple, vector_bytes)


AnyDesign = Any


def aligned(address: int) -> int:
    """The next that starts a cache line."""
    return -(-address // CACHE_LINE) * CACHE_LINE


def aligned_bytes(size: int, make: Any = np.zeros) -> tuple[int, np.ndarray]:
    """The address of so many that start a cache line, and the array that keeps them."""
    memory = make(size + CACHE_LINE, np.uint8)
    return aligned(address_of(memory)), memory


def unrolls(variant: Variant, n: int, count: int) -> bool:
    """Whether a stack repays a kernel for its own size. Each takes a second to compile, once."""
    return count >= 256 and n <= 4 and variant.jet == 1 and variant.function.unrolls


class Geometry(NamedTuple):
    """A plane is one real matrix, in cells of one vector each."""

    lanes: int  # 1: a cell is one entry of several matrices. 0: several entries of one row.
    n: int
    cells: int  # in a row
    row: int
    plane: int
    slot: int
    tile: int
    run: int
    budget: int  # products to do before handing control back


# The plan is the geometry, these, for each rung where its rows start and end, the rows, the places.
PLAN = (*Geometry._fields, "rungs", "row_words", "doubling", "places", "filler", "numbers")
# `numbers` holds these, then each rung's θ. A weight has the same index there as its slot's offset.
# Last comes one infinity, at `filler`, with zeros on either side: shifted, it marks a diagonal.
NUMBERS = (*Settings._fields[2:], "factor", "second_factor")


class Plan(NamedTuple):
    address: int
    workspace_bytes: int
    group: int  # matrices done together
    group_cost: int  # roughly, in vector operations
    arrays: tuple[np.ndarray, np.ndarray]


def use_lanes(n: int, count: int, width: int) -> bool:
    """One matrix to a lane wastes nothing on padding, but needs `width` times the cache."""
    return count > width // 2 and (n < 16 or (n < 24 and n % width > 0))


@lru_cache(maxsize=128)
def plan_for(ladder: Ladder, variant: Variant, vector_bytes: int, n: int, lanes: bool) -> Plan:
    width = vector_bytes // variant.precision.itemsize
    geometry = _geometry(variant, vector_bytes, width, n, lanes)
    members = 1 + max(len(scheme.steps) for scheme in ladder.schemes)
    row_words = members + 1

    words = [0] * (len(PLAN) + 2 * len(ladder.schemes))
    numbers = ladder_settings(ladder, variant, n)
    numbers += [*ladder.factors, 1.0, 1.0][:2] + list(ladder.thetas)
    numbers += [0.0] * (len(words) - len(numbers))

    def add_rows(rows: list[Row]) -> int:
        start = len(words)
        for offsets, weights in (_encode(row, geometry.slot) for row in rows):
            words.extend(offsets + [0] * (row_words - len(offsets)))
            numbers.extend(weights + [0.0] * (row_words - len(weights)))
        return start

    for rung, scheme in enumerate(ladder.schemes):
        steps = add_rows([row for step in scheme.program.steps[1:] for row in step])
        words[len(PLAN) + 2 * rung : len(PLAN) + 2 * rung + 2] = (
            steps,
            add_rows([scheme.program.result]),
        )
    doubling = add_rows([*ladder.doubling])

    filler = len(numbers) + n
    reals = np.array(
        [*numbers, *[0.0] * n, math.inf, *[0.0] * (n + width)], f"f{variant.precision.itemsize}"
    )
    words[: len(PLAN)] = (
        *geometry,
        len(ladder.schemes),
        row_words,
        doubling,
        len(words),
        filler,
        reals.ctypes.data,
    )
    if lanes:
        words += _places(geometry, variant.parts, vector_bytes)
    arrays = np.array(words, np.int64), reals
    workspace = (SLOTS.index("input") + max(members, 2)) * geometry.slot
    cost = members * _product_cost(variant, n, geometry.cells)
    return Plan(arrays[0].ctypes.data, workspace, width if lanes else 1, cost, arrays)


def _encode(row: Row, slot: int) -> tuple[list[int], list[float]]:
    """The number of terms and their slots; or zero, and the slot that already holds the sum."""
    first = SLOTS.index("input")
    if not any(row):
        return [0, SLOTS.index("zero") * slot], []
    if (index := sole_term(row)) is not None:
        return [0, (first + index) * slot], []
    indices, weights = zip(*terms(row), strict=True)
    return [len(indices), *((first + index) * slot for index in indices)], [0.0, *weights]


def _places(geometry: Geometry, parts: int, vector_bytes: int) -> list[int]:
    """Where each real number of a contiguous matrix goes, and then each of a transposed one."""
    across = range(0, geometry.n * vector_bytes, vector_bytes)
    down = range(0, geometry.plane, geometry.row)
    planes = range(0, parts * geometry.plane, geometry.plane)
    return [*map(sum, chain(product(down, across, planes), product(across, down, planes)))]


def _product_cost(variant: Variant, n: int, cells: int) -> int:
    return variant.parts**2 * (2 * variant.jet - 1) * (n * cells * (n + 8) + 40)


def _geometry(variant: Variant, vector_bytes: int, width: int, n: int, lanes: bool) -> Geometry:
    cells = n if lanes else math.ceil(n / width)
    row = cells * vector_bytes
    if row % 512 == 0:
        # Else the rows of a tile would compete for the same few sets of the cache.
        row += CACHE_LINE
    plane = n * row
    total = variant.parts * variant.jet * plane // vector_bytes

    def tile_cost(tile: tuple[int, int]) -> float:
        rows, across = tile
        if rows > n or across > cells:
            return math.inf
        # The last tile overlaps the one before. Few sums in flight wait on each other.
        steps = math.ceil(n / rows) * math.ceil(cells / across)
        return steps * (max(rows * across, 6) + (rows + across) / 4)

    run = min(RUNS, key=lambda run: math.ceil(total / run) * (run + 2))
    slot = math.ceil(total / run) * run * vector_bytes
    budget = 1 + 2**24 // _product_cost(variant, n, cells)
    tile = TILES.index(min(TILES, key=tile_cost))
    return Geometry(int(lanes), n, cells, row, plane, slot, tile, RUNS.index(run), budget)
