"""Gershgorin bounds on the spectrum of a sparse matrix."""

from __future__ import annotations

from .._engines.request import Array
from .linear_maps import SparseMatrix


class GershgorinBounds:
    """The 1-norm of A, and the centres (`diagonal`) and `radii` of its Gershgorin discs.

    `radii` is the pair Σ_{j≠i} |a_ij| by rows and Σ_{j≠i} |a_ji| by columns. The arrays are as
    `host_view` returns them.
    """

    def __init__(self, a: SparseMatrix) -> None:
        xp, diagonal, self.a = a.ops.xp, a.diagonal(), a
        sums = a.both_products(xp.abs, xp.ones_like(diagonal.real))
        self.diagonal = self.host_view(diagonal)
        self._take_radii(*map(self.host_view, sums))

    def _take_radii(self, rows: Array, columns: Array) -> None:
        """Set `norm` and `radii` from the row and column sums of |A|, which are overwritten."""
        self.norm, sizes = float(columns.max()), abs(self.diagonal)
        rows -= sizes
        columns -= sizes
        self.radii = rows, columns

    def host_view(self, x: Array) -> Array:
        """Return `x` as a NumPy array, whose operations cost least, if it is on the host."""
        return self.a.ops.read_all(x) if self.a.ops.on_host else x

    def has_sign(self, sign: float) -> bool:
        """Return whether A is real and sign · a_ij ≥ 0 for all i ≠ j."""

        def others(x: Array) -> int:
            return int((sign * x.real < 0).sum())

        value_blocks = self.a.value_blocks()
        if self.a.is_complex and any(x.imag.any() for x in value_blocks):
            return False
        return sum(map(others, value_blocks)) == others(self.diagonal)
