"""f(A) = V f(Λ) Vᴴ and L(A, E) = V (F ∘ Vᴴ E V) Vᴴ, for A = V Λ Vᴴ or i times that.

F holds the divided differences of f. The arrays are a library's stacks with one batch axis.
"""

from __future__ import annotations

import math
from typing import Any

from .._engines.portable.operations import Operations
from .._engines.request import Array
from .._language.program import Program
from .._programs.exponential import EXPONENTIAL
from .._programs.logarithm import LOGARITHM
from .._programs.power import POWER

# In roundoffs of the largest entry: the asymmetry that a product such as Q D Qᴴ is left with.
_ASYMMETRY = 16
# `eigh` is right in norm only. Past this ratio of scales, the programs keep more digits.
_MOST_GRADING = 100


def suits_eigh(ops: Operations, a: Array, program: Program) -> Array:
    """Whether each matrix is Hermitian to rounding, and of a kind that `eigh` loses nothing on."""
    xp, both, sizes = ops.xp, (-2, -1), ops.xp.abs(a)
    off_diagonal = sizes * (1 - xp.real(ops.identity(a)))
    # Each row has an entry of ordinary size off the diagonal: A is neither graded nor near I.
    scales, largest = xp.max(off_diagonal, axis=-1), xp.max(sizes, axis=both)
    if program is not EXPONENTIAL:
        scales = xp.minimum(scales, xp.real(ops.diagonal(a)))
    is_even = (largest <= _MOST_GRADING * xp.min(scales, axis=-1)) & (largest < math.inf)
    asymmetry = xp.max(xp.abs(a - ops.adjoint(a)), axis=both)
    suits = is_even & (asymmetry <= largest * (_ASYMMETRY * 2.0 ** -ops.precision(a).bits))
    if program not in (EXPONENTIAL, POWER):
        return suits
    # A network's far entries, and all of a rate or a transition matrix's, need more than a norm.
    least, lowest = (xp.reshape(ops.min_off_diagonal(x), (-1,)) for x in (sizes, xp.real(a)))
    return suits & (least > 0) & (lowest < 0)


class Spectrum:
    """Of Hermitian matrices H, for the program's function of H, or with `turns` for exp(iH).

    `p` is the exponent of a power, as an array (count, 1) or a number. `is_right` says for each
    matrix whether its eigenvalues allow the result.
    """

    def __init__(
        self, ops: Operations, program: Program, h: Array, p: Any, turns: bool = False
    ) -> None:
        xp, n = ops.xp, h.shape[-1]
        self._ops, self._program, self._p, self._turns = ops, program, p, turns
        values, self._vectors = xp.linalg.eigh(h)
        # The least eigenvalue must keep ten bits, and the gaps must stay clear of underflow.
        precision = ops.precision(h)
        noise = values[:, -1:] * 2.0 ** (10 - precision.bits) + 2.0 ** (-precision.max_exponent / 2)
        if program is EXPONENTIAL:
            f, is_right = (
                ops.complex(xp.cos(values), xp.sin(values)) if turns else xp.exp(values),
                True,
            )
        elif program is LOGARITHM:
            # Near I the logarithm is small, and the eigenvalues' errors would not be.
            is_far = (values[:, :1] < 0.75) | (values[:, -1:] > 1.25)
            f, is_right = xp.log(values), is_far & (values[:, :1] > noise)
        else:
            is_right = values[:, :1] > noise
            f = values**p
        # The product with V must not overflow either.
        self.is_right = xp.all(xp.isfinite(f * n) & is_right, axis=-1)
        self._values, self._f = values, f

    def value(self) -> Array:
        ops, v, f = self._ops, self._vectors, self._f[:, None, :]
        if self._turns and ops.is_complex(v):
            return (v * f) @ ops.adjoint(v)
        if self._turns:  # two real products take half as long as a complex one
            return ops.complex(
                *((v * x) @ ops.adjoint(v) for x in (ops.xp.real(f), ops.xp.imag(f)))
            )
        half = (v * (0.5 * f)) @ ops.adjoint(v)
        return half + ops.adjoint(half)

    def derivative(self, e: Array) -> Array:
        v = self._ops.xp.astype(self._vectors, e.dtype, copy=False)
        adjoint = self._ops.adjoint(v)
        return v @ ((adjoint @ e @ v) * self._divided_differences()) @ adjoint

    def _divided_differences(self) -> Array:
        """In forms that do not cancel for close eigenvalues."""
        xp, x, y = self._ops.xp, self._values[:, :, None], self._values[:, None, :]
        fx, fy = self._f[:, :, None], self._f[:, None, :]
        # Equal eigenvalues are moved apart by one rounding.
        least = 2.0 ** (1 - self._ops.precision(x).bits)
        if self._program is EXPONENTIAL:
            gap = xp.abs(x - y) + least**2
            if not self._turns:
                return xp.maximum(fx, fy) * (-xp.expm1(-gap) / gap)
            half = self._ops.complex(xp.cos(0.5 * x), xp.sin(0.5 * x))
            return half * xp.matrix_transpose(half) * (xp.sin(0.5 * gap) / (0.5 * gap))
        # The rounding of the ratio cancels between its logarithm and the gap.
        low = xp.minimum(x, y)
        ratio = self._ops.clip(xp.maximum(x, y) / low, 1 + least, math.inf)
        gap = (ratio - 1) * low
        if self._program is LOGARITHM:
            return xp.log(ratio) / gap
        p = (self._p + xp.zeros_like(self._values[:, :1]))[:, :, None]
        return xp.maximum(fx, fy) * (xp.expm1(-xp.abs(p) * xp.log(ratio)) / gap) * -xp.sign(p)
