"""The choice of an expansion for tA, from a few passes over A that never copy it whole."""

from __future__ import annotations

import math
from typing import Any, cast

import numpy as np

from .._engines.request import Array
from .._lazy import cached_property
from .._schemes.ladder import Precision
from .engine import SparseEngine
from .expansions import (
    Chebyshev,
    ComponentwiseUniformization,
    Expansion,
    PrunedUniformization,
    Taylor,
    Uniformization,
)
from .linear_maps import LinearMap, Operator, SparseMatrix

# Up to this ‖tA‖₁, looking for a symmetry takes longer than it saves. Heuristic.
_SMALL_NORM = 10.0


class Analysis:
    """A linear map, with what is known of its spectrum: for an operator, only a `norm` bound."""

    def __init__(
        self, a: LinearMap, precision: Precision, engine: SparseEngine, norm: float
    ) -> None:
        self.a, self.precision, self.engine, self.norm = a, precision, engine, norm

    def expansion(self, time: complex, v: Array) -> Expansion:
        """Return the expansion to apply to the vectors `v`, on the ray that ends at `time`."""
        return Taylor(self.precision, 0.0, self.norm + self._margin())

    def _margin(self) -> float:
        """Return what to add to a radius to cover its rounding errors and keep it positive."""
        return max(self.norm * 2.0 ** (3 - self.precision.bits), 16 * self.precision.least_normal)


def analyse(a: LinearMap, precision: Precision, engine: SparseEngine) -> Analysis:
    """Return the analysis of a sparse matrix's entries, or of an operator's bound."""
    if isinstance(a, SparseMatrix):
        return _SparseAnalysis(a, precision, engine)
    return Analysis(a, precision, engine, cast(Operator, a).bound)


class _SparseAnalysis(Analysis):
    """A sparse matrix, with its Gershgorin bounds, signs and symmetry.

    `norm` is NaN if an entry is not finite. Only those array methods are used that every library
    with sparse matrices has.
    """

    a: SparseMatrix

    def __init__(self, a: SparseMatrix, precision: Precision, engine: SparseEngine) -> None:
        self.bounds = bounds = engine.gershgorin_bounds(a)
        norm, xp = bounds.norm, a.ops.xp
        if not norm < math.inf and not all(xp.isfinite(x).all() for x in a.value_blocks()):
            norm = math.nan
        super().__init__(a, precision, engine, norm)
        self.diagonal, self.radii = bounds.diagonal, bounds.radii

    def expansion(self, time: complex, v: Array) -> Expansion:
        precision, direction, margin = self.precision, time / abs(time), self._margin()
        is_positive = not direction.imag and self.bounds.has_sign(direction.real)
        v = self.bounds.host_view(v)
        signed = _columns_of_one_sign(v) if is_positive else []
        has_tail = any(signed)
        # Far tails take many terms, even in a short step.
        is_long = abs(time) * self.norm > _SMALL_NORM or (has_tail and _has_wide_range(v))
        if is_long and self._spectral_axis and (not has_tail or self._is_symmetric_in_every_rate):
            along = (self.diagonal / self._spectral_axis).real
            low, high = float((along - self.radii[0]).min()), float((along + self.radii[0]).max())
            across = 1j * (self._mean / self._spectral_axis).imag
            centre, radius = (low / 2 + high / 2 + across) * self._spectral_axis, high / 2 - low / 2
            return Chebyshev(precision, centre, radius + margin, self._spectral_axis, direction)
        if is_positive:
            least = float((direction.real * self.diagonal.real).min())
            centre = direction.real * (least - margin)
            series = (
                PrunedUniformization
                if all(signed)
                else ComponentwiseUniformization
                if has_tail
                else Uniformization
            )
            return series(precision, centre, self._norm_about(centre))
        return Taylor(precision, self._mean, self._norm_about(self._mean))

    def _norm_about(self, centre: complex) -> float:
        """Return the lesser of the 1-norm and the ∞-norm of A − centre I, plus the margin."""
        distance = abs(self.diagonal - (centre if self.a.is_complex else centre.real))
        return min(float((distance + radii).max()) for radii in self.radii) + self._margin()

    @cached_property
    def _mean(self) -> complex:
        """The mean of the diagonal. Taken about the first entry, it is exact if all are equal."""
        first = self.diagonal[:1]
        return (first + ((self.diagonal - first) * (1 / self.a.n)).sum()).item()

    @cached_property
    def _spectral_axis(self) -> complex:
        """The direction of the spectrum: 1 if some A − cI is Hermitian, i if skew, otherwise 0.

        The symmetry need only hold to rounding, since the products are with A itself.
        """
        noise = self.radii[0] + self.radii[1] + 2 * abs(self.diagonal)
        noise *= 2.0 ** (5 - self.precision.bits)
        if not _agree(*self.radii, noise):
            return 0
        x = self._probe(self.a.values.dtype)
        products = self.a.both_products(lambda y: y, x)
        forward, back = (self.bounds.host_view(y - self._mean * x) for y in products)
        agreeing = (z for z in (1, 1j) if _agree(forward, (z * z).real * back.conj(), noise))
        # For a real matrix of zeros both hold, and the first keeps the arithmetic real.
        return next(agreeing, 0)

    @cached_property
    def _is_symmetric_in_every_rate(self) -> bool:
        """Whether A is Hermitian even on a log scale, where a tiny one-way rate counts in full."""
        xp, precision = self.a.ops.xp, self.precision

        def log_size(x: Array) -> Array:
            floor = precision.least_normal
            return xp.log2(xp.abs(x) + floor) - math.log2(floor)

        def is_tiny(x: Array) -> Array:
            return ((abs(x) < self.norm * 2.0 ** (-precision.bits / 4)) & (x != 0)).any()

        if self._spectral_axis != 1 or not any(map(is_tiny, self.a.value_blocks())):
            return self._spectral_axis == 1
        forward, back = self.a.both_products(log_size, self._probe(self.a.values.real.dtype))
        return _agree(forward, back, forward * 2.0 ** (3 - precision.bits))

    def _probe(self, dtype: Any) -> Array:
        """Return a pseudorandom vector with entries from 1 to 2, the same in every call."""
        # The multiplier is that of Fibonacci hashing, 2³² divided by the golden ratio.
        k = np.arange(1, self.a.n + 1, dtype=np.uint32) * np.uint32(0x9E3779B9)
        x = 1 + 2.0**-32 * (k * k * (k >> 13))
        return self.a.ops.xp.asarray(x, dtype=dtype, device=self.a.ops.device(self.a.values))


def _agree(x: Array, y: Array, tolerance: Array) -> bool:
    return bool((abs(x - y) <= tolerance).all())


def _columns_of_one_sign(v: Array) -> list[bool]:
    sizes = abs(v)
    return list(((v == sizes).all(0) | (v == -sizes).all(0)).tolist())


def _has_wide_range(v: Array) -> bool:
    """Return whether the magnitudes in `v` span more than 2⁴⁰, a heuristic sign of a tail."""
    sizes = abs(v)
    return bool(sizes.min() < 2.0**-40 * sizes.max())
