"""The keys under which the loader finds a sparse kernel, or has it written.

The writers are imported only in `write`, so a kernel found in the cache loads none of them.
"""

from __future__ import annotations

from typing import Any

from .layout import SparseTypes


class SparseDesign(SparseTypes):
    """The kernel for a summation or, if `parts` describes only the matrix, Gershgorin bounds."""

    def vectors(self) -> int:
        return 1

    def write(self, module: Any, vector_bytes: int) -> None:
        from . import gershgorin_writer, summation_writer

        (summation_writer if self.parts[1:] else gershgorin_writer).write_kernel(module, self)

    def __str__(self) -> str:
        return "a sparse " + ("summation" if self.parts[1:] else "matrix's bounds")
