"""Keeping a Hermitian or skew-Hermitian state exactly so."""

from __future__ import annotations

import math

from .._engines.portable.operations import Operations
from .._engines.request import Array


def size(ops: Operations, x: Array) -> Array:
    return ops.xp.sum(ops.xp.abs(x), axis=(-2, -1)) / max(x.shape[-1], 1)


class Symmetry:
    def __init__(self, ops: Operations, x0: Array, is_square: bool) -> None:
        self._ops, signs = ops, (1, -1) if is_square and 0 not in x0.shape else ()
        # 1 if some x0 is Hermitian, and -1 if some is skew-Hermitian.
        with ops.guard(x0):
            self.signs = [sign for sign in signs if ops.read_any(self.holds(x0, sign), True)]

    def holds(self, x: Array, sign: int) -> Array:
        """Whether xᴴ = sign x, to rounding."""
        ops, x = self._ops, self._ops.constant(x)
        allowed = size(ops, x) * 2.0 ** (4 - ops.precision(x).bits)
        return (size(ops, x - sign * ops.adjoint(x)) <= allowed) & (allowed < math.inf)

    def imposed(self, x: Array, sign: int, wanted: Array) -> Array:
        """The term that is zero keeps the derivative, in directions that break the symmetry too."""
        ops, fixed = self._ops, self._ops.constant(x)
        mean = 0.5 * fixed + (0.5 * sign) * ops.adjoint(fixed)
        return ops.xp.where(wanted[..., None, None], mean + (x - fixed), x)
