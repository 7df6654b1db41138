"""Writes the LLVM IR of the kernel behind `FusedGershgorinBounds`."""

from __future__ import annotations

from ..._engines.kernels.cpu.llvm import Writer
from ..._engines.kernels.cpu.text import Module
from ..._engines.kernels.symbols import from_parts, parts_of
from ..._engines.kernels.target import absolute
from .compressed_rows import CompressedRows
from .layout import GERSHGORIN_FIELDS, SparseTypes


def write_kernel(module: Module, types: SparseTypes) -> None:
    """Write kernel(args), which fills `out` and the field `bandwidth`."""
    (parts,) = types.parts
    w, (fields, _) = Writer.at_entry(module, types.precision, types.precision.itemsize)
    args = w.read_fields(fields, GERSHGORIN_FIELDS, ("n", "bandwidth"))
    matrix, n = CompressedRows(w, types, args), args["n"]
    rows, columns, diagonal, end = (args["out"] + k * w.itemsize * n for k in (0, 1, 2, 2 + parts))

    extremes, bandwidth = [w.variable(0.0) for _ in range(3)], w.variable(0)
    for row in w.count(0, n):
        total, own = w.variable(0.0), [w.variable(0.0) for _ in range(parts)]
        for column, value in matrix.entries(row):
            total.value = total.value + (size := absolute(w, value))
            w.store_numbers(columns, column, 1, w.load_numbers(columns, column, 1) + size)
            bandwidth.value = w.greatest(w.greatest(column - row, row - column), bandwidth.value)
            real, imag = parts_of(value, 2)
            for is_diagonal in w.either(column.equals(row)):
                if is_diagonal:
                    for variable, part in zip(own, (real, imag), strict=False):
                        variable.value = variable.value + part
                else:
                    for most, x in zip(extremes, (-real, real), strict=False):
                        most.value = w.greatest(x, most.value)
            if parts == 2:
                extremes[2].value = w.greatest(absolute(w, imag), extremes[2].value)
        w.store_numbers(rows, row, 1, total.value)
        w.store_numbers(diagonal, row, parts, from_parts([x.value for x in own]))
    for k, most in enumerate(extremes):
        w.store_numbers(end, k, 1, most.value)
    w.store(fields + 8 * GERSHGORIN_FIELDS.index("bandwidth"), bandwidth.value)
    w.give(0)
