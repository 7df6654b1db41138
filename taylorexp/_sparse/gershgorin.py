"""What a sparse matrix's entries say of its spectrum."""

from __future__ import annotations

from .._machine.request import Array
from .linear_maps import SparseMatrix


class GershgorinBounds:
    """The 1-norm; and as `seen` gives them, the diagonal and the radii of Gershgorin's discs."""

    def __init__(self, a: SparseMatrix) -> None:
        xp, diagonal, self.a = a.ops.xp, a.diagonal(), a
        sums = a.both_products(xp.abs, xp.ones_like(diagonal.real))
        self.diagonal = self.host_view(diagonal)
        self._take_radii(*map(self.host_view, sums))

    def _take_radii(self, rows: Array, columns: Array) -> None:
        """From the sums of sizes along each, which it uses up."""
        self.norm, sizes = float(columns.max()), abs(self.diagonal)
        rows -= sizes
        columns -= sizes
        self.radii = rows, columns

    def host_view(self, x: Array) -> Array:
        """On the host as NumPy's, whose operations cost least."""
        return self.a.ops.read_all(x) if self.a.ops.on_host else x

    def has_sign(self, sign: float) -> bool:
        """Whether all is real, and no entry off the diagonal is of the other sign."""

        def others(x: Array) -> int:
            return int((sign * x.real < 0).sum())

        value_blocks = self.a.value_blocks()
        if self.a.is_complex and any(x.imag.any() for x in value_blocks):
            return False
        return sum(map(others, value_blocks)) == others(self.diagonal)
