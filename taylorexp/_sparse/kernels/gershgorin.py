"""Gershgorin bounds computed by a kernel, in one pass over the matrix."""

from __future__ import annotations

from array import array

import numpy as np

from ..._engines.kernels.cpu.loader import kernel_for
from ..._engines.memory import HostMemory, address_of
from ..gershgorin import GershgorinBounds
from ..linear_maps import SparseMatrix
from .designs import SparseDesign
from .sparsity_cache import SparsityCache


class FusedGershgorinBounds(GershgorinBounds):
    """Gershgorin bounds from a kernel. Computing them also gives A its `sparsity_cache`."""

    def __init__(self, memory: HostMemory, a: SparseMatrix) -> None:
        precision, parts, self.a = a.ops.precision(a.values), 1 + a.is_complex, a
        run = kernel_for(SparseDesign(precision, (parts,), a.starts.itemsize)).run
        # The row and column sums of |A|; the diagonal; the largest negative and positive parts off
        # the diagonal; and the largest imaginary part.
        out = np.zeros((2 + parts) * a.n + 3, f"f{precision.itemsize}")
        given = map(memory.address, (a.starts, a.columns, a.values))
        args = array("q", [a.n, *given, address_of(out), 0])
        run(args.buffer_info()[0], 0)
        a.sparsity_cache = SparsityCache(memory, a, args[-1])
        self.diagonal = out[2 * a.n : -3].view(f"{'fc'[parts - 1]}{parts * out.itemsize}")
        self._take_radii(out[: a.n], out[a.n : 2 * a.n])
        self._negative, self._positive, self._imaginary = out[-3:].tolist()

    def has_sign(self, sign: float) -> bool:
        return not (self._imaginary or (self._negative if sign > 0 else self._positive))
