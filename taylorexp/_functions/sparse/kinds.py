"""Which expansion suits tA, from a few passes over the entries that copy none of them whole."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, cast

import numpy as np

from ..._engines.linear_maps import LinearMap, Operator, SparseMatrix
from ..._engines.request import Array
from ..._engines.summation import Start, Summation
from ..._schemes.ladder import Precision
from .expansions import Chebyshev, EveryComponent, Expansion, Taylor, Uniformization

# Up to this norm, looking for a symmetry takes longer than it saves.
_SHORT = 10.0
# Makes a `Summation`, on the engine that was chosen.
Begin = Callable[[LinearMap, Start], Summation]


class Kind:
    """Of an operator nothing is known but the bound on its `norm`."""

    def __init__(self, a: LinearMap, precision: Precision, summation: Begin, norm: float) -> None:
        self.a, self.precision, self.summation, self.norm = a, precision, summation, norm

    def expansion(self, time: complex, v: Array) -> Expansion:
        """For the ray that ends at `time`, from the vectors `v`."""
        return Taylor(self.precision, 0.0, self.norm + self._margin())

    def _margin(self) -> float:
        """For the rounding of the bounds, and so that a spectrum of no width has one."""
        return max(self.norm * 2.0 ** (3 - self.precision.bits), 16 * self.precision.least_normal)


def kind_of(a: LinearMap, precision: Precision, summation: Begin) -> Kind:
    if isinstance(a, SparseMatrix):
        return _SparseKind(a, precision, summation)
    return Kind(a, precision, summation, cast(Operator, a).bound)


class _SparseKind(Kind):
    """The spectrum lies in Gershgorin's discs. The norm is NaN if an entry is not finite.

    The libraries with sparse matrices all have reductions as methods, which are the quicker.
    """

    a: SparseMatrix

    def __init__(self, a: SparseMatrix, precision: Precision, summation: Begin) -> None:
        ops, xp = a.ops, a.ops.xp
        self.diagonal = a.diagonal()
        sizes = xp.abs(self.diagonal)
        rows, columns = a.both_products(xp.abs, xp.ones_like(sizes))
        norm = ops.read(columns.max())
        if not norm < math.inf and not all(xp.all(xp.isfinite(x)) for x in _pieces(a)):
            norm = math.nan
        super().__init__(a, precision, summation, norm)
        self.noise = (rows + columns) * 2.0 ** (5 - precision.bits)
        self.radii = rows - sizes, columns - sizes

    def expansion(self, time: complex, v: Array) -> Expansion:
        ops, margin = self.a.ops, self._margin()
        precision, direction = self.precision, time / abs(time)
        is_positive = not direction.imag and self._has_sign(direction.real)
        has_tail = is_positive and _has_a_column_of_one_sign(v)
        # Far tails take many terms, even in a short step.
        is_long = abs(time) * self.norm > _SHORT or (has_tail and _is_uneven(v))
        if is_long and self._axis and (not has_tail or self._is_symmetric_in_every_rate):
            along = self.diagonal / self._axis if self.a.is_complex else self.diagonal
            along = _real(ops, along) if self.a.is_complex or self._axis == 1 else 0 * along
            low = ops.read((along - self.radii[0]).min())
            high = ops.read((along + self.radii[0]).max())
            across = 1j * (self._mean / self._axis).imag
            centre, radius = (low / 2 + high / 2 + across) * self._axis, high / 2 - low / 2
            return Chebyshev(precision, centre, radius + margin, self._axis, direction)
        if is_positive:
            least = ops.read((direction.real * _real(ops, self.diagonal)).min())
            centre = direction.real * (least - margin)
            series = EveryComponent if has_tail else Uniformization
            return series(precision, centre, self._norm_about(centre))
        return Taylor(precision, self._mean, self._norm_about(self._mean))

    def _norm_about(self, centre: complex) -> float:
        """The 1-norm or the ∞-norm of A − centre I, whichever is less."""
        ops, xp = self.a.ops, self.a.ops.xp
        distance = xp.abs(self.diagonal - (centre if self.a.is_complex else centre.real))
        return min(ops.read((distance + radii).max()) for radii in self.radii) + self._margin()

    @cached_property
    def _mean(self) -> complex:
        """Of the diagonal. Taken about its first entry, it is exact where all are alike."""
        first = self.diagonal[:1]
        mean = first + ((self.diagonal - first) * (1 / self.a.n)).sum()
        return self.a.ops.read_all(mean).item()

    def _has_sign(self, sign: float) -> bool:
        """Whether the diagonal is real, and no entry off it is of the other sign."""
        xp = self.a.ops.xp

        def others(x: Array) -> int:
            if self.a.is_complex:
                return int(xp.count_nonzero(x != sign * xp.abs(x)))
            return int(xp.count_nonzero(x < 0 if sign > 0 else x > 0))

        if self.a.is_complex and xp.any(xp.imag(self.diagonal) != 0):
            return False
        return sum(map(others, _pieces(self.a))) == others(self.diagonal)

    @cached_property
    def _axis(self) -> complex:
        """1 if A less a multiple of I is Hermitian, i if it is skew-Hermitian, and otherwise 0.

        It need only be so to rounding, since the products are with A itself.
        """
        if not self._agree(*self.radii, self.noise):
            return 0
        xp, x = self.a.ops.xp, self._probe(self.diagonal.dtype)
        forward, back = (y - self._mean * x for y in self.a.both_products(lambda y: y, x))
        back = xp.conj(back) if self.a.is_complex else back
        # For a real matrix of zeros both hold, and the first keeps the arithmetic real.
        agreeing = (
            axis for axis in (1, 1j) if self._agree(forward, (axis**2).real * back, self.noise)
        )
        return next(agreeing, 0)

    @cached_property
    def _is_symmetric_in_every_rate(self) -> bool:
        """On a logarithmic scale, where a tiny one-way rate counts as much as any."""
        xp, precision = self.a.ops.xp, self.precision

        def log_size(x: Array) -> Array:
            floor = precision.least_normal
            return xp.log2(xp.abs(x) + floor) - math.log2(floor)

        def is_tiny(x: Array) -> Array:
            return ((abs(x) < self.norm * 2.0 ** (-precision.bits / 4)) & (x != 0)).any()

        if self._axis != 1 or not any(map(is_tiny, _pieces(self.a))):
            return self._axis == 1
        forward, back = self.a.both_products(log_size, self._probe(self.noise.dtype))
        return self._agree(forward, back, forward * 2.0 ** (3 - precision.bits))

    def _agree(self, x: Array, y: Array, tolerance: Array) -> bool:
        return bool((abs(x - y) <= tolerance).all())

    def _probe(self, dtype: Any) -> Array:
        """The same scrambled vector in every call, with entries from 1 to 2."""
        k = np.arange(1, self.a.n + 1, dtype=np.uint32) * np.uint32(0x9E3779B9)
        x = 1 + 2.0**-32 * (k * k * (k >> 13))
        return self.a.ops.xp.asarray(x, dtype=dtype, device=self.a.ops.device(self.diagonal))


def _pieces(a: SparseMatrix) -> list[Array]:
    return [a.values[entries] for _, entries in a.blocks()]


def _real(ops: Any, x: Array) -> Array:
    return ops.xp.real(x) if ops.is_complex(x) else x


def _has_a_column_of_one_sign(v: Array) -> bool:
    sizes = abs(v)
    return bool((v == sizes).all(0).any() or (v == -sizes).all(0).any())


def _is_uneven(v: Array) -> bool:
    sizes = abs(v)
    return bool(sizes.min() < 2.0**-40 * sizes.max())
