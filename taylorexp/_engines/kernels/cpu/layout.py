"""What the kernel is told at run time: its `args`, and the layout for its size of matrix.

The general kernel takes n and the program's settings as data, so it is compiled once for each
dtype. Sizes and offsets are in bytes.
"""

from __future__ import annotations

import ctypes
import math
import os
from functools import lru_cache
from itertools import chain, count, product
from typing import Any, NamedTuple

import numpy as np

from ...memory import address_of

# `args` is an array of 64-bit fields. These come first, and then the `fields_of` the trace.
# `next` is the first matrix that no thread has taken, and `done` counts those that are written.
# A thread that finds no memory for its workspace sets `starved`, and takes no matrix.
# `status` gains the status of each matrix. If `statuses` is not zero, it is the address of a byte
# for each matrix, which starts as zero and gets that status.
HEADER: tuple[str, ...] = ("next", "done", "status", "statuses", "starved", "products")
HEADER += ("count", "chunk", "layout", "limit")
# The fields of a record, for a caller with no Python. It calls "remedy" with the key and the `args`
# if it meets one of the statuses in "needs", "optimise" with the key when a quick build has spent
# its credit, and "interrupt" to pass a Ctrl-C on. "steps" is a place in the `args`. The places of
# the addresses of its "arrays" follow, and then so many "fields" of the `args`.
RECORD: tuple[str, ...] = ("key", "next", "kernel", "threads", "remedy", "optimise", "fields")
RECORD += ("arrays", "steps", "product_cost", "matrix_cost", "needs", "interrupt")
# The fields at a record's "kernel": the build that is in use. While it is the quick one, each call
# takes its work off the credit, at the record's two costs.
BUILD = ("address", "is_quick", "credit")
# Of the kernel's own symbols.
PREFIX = "taylorexp_"
ENTRY = PREFIX + "kernel"
# Registers hold a tile of a product, of so many rows and cells.
TILES = ((4, 3), (3, 3), (4, 2), (8, 1), (2, 2), (1, 1))
# The workspace has the slots of columns, and then those of matrices. The first two of these are a
# matrix of zeros, and room for half of a complex product.
RESERVED_SLOTS = 2
CACHE_LINE = 64
# Kernels leave their workspaces here between calls, unless they are larger than this.
SPARES, KEPT_BYTES = np.zeros(8 + 4 * (os.cpu_count() or 1), np.int64), 2**22
_serials = count(1)


def aligned(address: int) -> int:
    """The next that starts a cache line."""
    return -(-address // CACHE_LINE) * CACHE_LINE


def aligned_bytes(size: int, make: Any = np.zeros) -> tuple[int, np.ndarray]:
    """The address of so many that start a cache line, and the array that keeps them."""
    memory = make(size + CACHE_LINE, np.uint8)
    return aligned(address_of(memory)), memory


class Geometry(NamedTuple):
    """A plane is one real matrix, in cells of one vector each.

    With lanes, a cell is one entry of several matrices. Without, it is several entries of one row.
    """

    n: int
    cells: int  # in a row
    row: int
    plane: int
    slot: int
    budget: int  # products to do before handing control back
    m: int  # the columns of a thin matrix, which lies in the corner of a plane
    thin_cells: int


class Product(NamedTuple):
    """The loops of a product of one shape. Rows and cells are at least those of its tile."""

    rows: int
    terms: int
    cells: int
    row: int
    tile: int
    band: int  # the bandwidth to assume, or 0 if the factors' own are to be found


# The rows, the terms and the columns of each `Product` in a layout.
PRODUCT_SHAPES = [*product("nm", repeat=3)]
# A smaller matrix is too few tiles across for any to be spared.
_BANDS_FROM = 32


# The fields of a layout. `settings` and `indices` (0, 1, 2, … as a column) are addresses of reals.
# With lanes, the fields after these say where in a slot each number of an operand goes.
# The `serial` tells its workspaces from those of other layouts, which have their zeros elsewhere.
LAYOUT = [*Geometry._fields, "matrices", "workspace", "serial", "spares", "spare_count"]
LAYOUT += "settings", "indices"
LAYOUT += (f"{x} of {''.join(shape)}" for shape in PRODUCT_SHAPES for x in Product._fields)


class Layout(NamedTuple):
    address: int
    group: int  # matrices done together
    product_cost: int  # of a group, roughly, in vector operations
    arrays: tuple[np.ndarray, np.ndarray]


def use_lanes(n: int, matrices: int, width: int) -> bool:
    """One matrix to a lane wastes nothing on padding, but needs `width` times the cache."""
    return matrices > width // 2 and (n < 16 or (n < 24 and n % width > 0))


@lru_cache(maxsize=128)
def layout_for(
    settings: tuple[float, ...],
    numbers: tuple[int, int],
    vector_bytes: int,
    slots: tuple[int, int],
    n: int,
    m: int,
    lanes: bool,
) -> Layout:
    """`numbers` is (bytes of a real, parts of an entry), and `slots` is (matrices, columns)."""
    (itemsize, parts), width = numbers, vector_bytes // numbers[0]
    geometry = _geometry(parts, vector_bytes, width, n, m, lanes)
    settings += (0.0,) * (-len(settings) % width)
    with np.errstate(over="ignore"):
        given = np.array(
            [*settings, *np.arange(n + width).repeat(width if lanes else 1)], f"f{itemsize}"
        )
    start, reals = aligned_bytes(given.nbytes)
    ctypes.memmove(start, given.ctypes.data, given.nbytes)
    matrices = aligned(slots[1] * parts * geometry.row)
    fields = [*geometry, matrices, matrices + slots[0] * geometry.slot, next(_serials)]
    fields += SPARES.ctypes.data, len(SPARES), start, start + len(settings) * itemsize
    fields += (x for shape in PRODUCT_SHAPES for x in _product(geometry, *shape))
    arrays = (
        np.array(fields + (_places(geometry, parts, vector_bytes) if lanes else []), np.int64),
        reals,
    )
    cost = _product_cost(parts, n, geometry.cells)
    return Layout(arrays[0].ctypes.data, width if lanes else 1, cost, arrays)


def _places(geometry: Geometry, parts: int, vector_bytes: int) -> list[int]:
    """Where each real number of a contiguous matrix goes, and then each of a transposed one."""
    across = range(0, geometry.n * vector_bytes, vector_bytes)
    down = range(0, geometry.plane, geometry.row)
    planes = range(0, parts * geometry.plane, geometry.plane)
    return [*map(sum, chain(product(down, across, planes), product(across, down, planes)))]


def _product_cost(parts: int, n: int, cells: int) -> int:
    return parts**2 * (n * cells * (n + 8) + 40)


def _geometry(parts: int, vector_bytes: int, width: int, n: int, m: int, lanes: bool) -> Geometry:
    def padded(size: int) -> int:
        """Else the rows of a tile, or the slots of a pass, would share a few sets of the cache."""
        return size + max(CACHE_LINE, vector_bytes) * (size % 512 == 0)

    cells, thin_cells = (x if lanes else math.ceil(x / width) for x in (n, m))
    row, budget = padded(cells * vector_bytes), 1 + 2**24 // _product_cost(parts, n, cells)
    return Geometry(n, cells, row, n * row, padded(parts * n * row), budget, m, thin_cells)


def _product(geometry: Geometry, *shape: str) -> Product:
    n, height, terms = geometry.n, *(getattr(geometry, x) for x in shape[:2])
    cells = geometry.cells if shape[2] == "n" else geometry.thin_cells

    def tile_cost(tile: tuple[int, int]) -> float:
        rows, across = tile
        if rows > n or across > geometry.cells:
            return math.inf
        # The last tile overlaps the one before. Few sums in flight wait on each other.
        steps = math.ceil(height / rows) * math.ceil(cells / across)
        return steps * (max(rows * across, 6) + (rows + across) / 4)

    rows, across = tile = min(TILES, key=tile_cost)
    band = n if n < _BANDS_FROM or "m" in shape else 0
    return Product(
        max(height, rows), terms, max(cells, across), geometry.row, TILES.index(tile), band
    )
