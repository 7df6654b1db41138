"""The keys under which the loader finds a sparse kernel, or has it written.

The writers are imported only in `write`, so a kernel found in the cache loads none of them.
"""

from __future__ import annotations

from .layout import SparseTypes


class SparseDesign(SparseTypes):
    """The kernel for a summation or, if `parts` describes only the matrix, Gershgorin bounds."""

    def vectors(self) -> int:
        return 1

    def write(self, triple: str, vector_bytes: int) -> str:
        from . import gershgorin_writer, summation_writer

        return (summation_writer if self.parts[1:] else gershgorin_writer).write_module(
            self, triple
        )
