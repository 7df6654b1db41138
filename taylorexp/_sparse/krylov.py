"""exp(tA) b for an operator with no bound on its norm.

Arnoldi's method is the default. Where its first steps show that tA is skew-Hermitian, and bound
its spectrum, Chebyshev's series takes fewer products. Where they show mixed units, in which an
orthogonal basis loses the small components, Taylor's series is used.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._drivers.series import rays_of
from .._engines.request import Array, Request
from .._programs.exponential import EXPONENTIAL
from .host import NUMPY
from .linear_maps import LinearMap
from .time_stepping import MOST_PRODUCTS, too_much_work

# The vectors of a probe of the spectrum, and of a basis between two restarts.
_PROBE, BASIS = 20, 60
# Past this ratio of the norm to the spectral radius, the units count as mixed.
_MOST_IMBALANCE = 256
# A Taylor step ends in a term this small, so that it has converged in any units. |hλ| is then 2.8.
_DEGREE, _LAST_TERM = 40, 1e-30


class _Basis:
    """Arnoldi's, for all the columns as one vector: A V[:m] = V[:m + 1] H."""

    def __init__(self, a: LinearMap, v: Array) -> None:
        self._a, self._shape, self.scale = a, v.shape, _length(a, v)
        self._rows = a.ops.xp.empty(
            (BASIS + 1, math.prod(v.shape)), dtype=v.dtype, device=a.ops.device(v)
        )
        self.h = np.zeros((BASIS + 1, BASIS + 1), complex if a.ops.is_complex(v) else float)
        self.m, self.is_exact = 0, False
        self._set(v / self.scale)

    def _set(self, v: Array) -> None:
        self._rows = self._a.ops.assign(self._rows, (self.m, ...), self._a.ops.xp.reshape(v, (-1,)))

    def extend(self, stop: int) -> None:
        a, xp = self._a, self._a.ops.xp
        while self.m < stop and not self.is_exact:
            m, rows = self.m, self._rows[: self.m + 1, ...]
            w = xp.reshape(a.unchecked_product(xp.reshape(rows[m, ...], self._shape)), (-1,))
            image, roundoff = w, 2.0 ** -a.ops.precision(w).bits
            for _ in range(2):
                shares = xp.conj(rows @ xp.conj(w))
                w = w - shares @ rows
                self.h[: m + 1, m] += a.ops.read_all(shares)
            length, self.m = _length(a, w), m + 1
            # A happy breakdown. In mixed units, a small component need not be a rounding error.
            self.is_exact = not length > roundoff * np.abs(self.h[:, m]).max() and not xp.any(
                xp.abs(w) > 64 * roundoff * (xp.abs(rows @ xp.conj(image)) @ xp.abs(rows))
            )
            self.h[m + 1, m] = 0 * length if self.is_exact else length
            self._set(0 * w if self.is_exact else w / length)

    def combined(self, weights: np.ndarray) -> Array:
        ops, rows = self._a.ops, self._rows[: self.m + 1, ...]
        weights = ops.xp.asarray(weights, dtype=rows.dtype, device=ops.device(rows))
        return ops.xp.reshape(weights @ rows, self._shape) * self.scale


def _length(a: LinearMap, v: Array) -> float:
    xp = a.ops.xp
    top = a.ops.read(xp.max(xp.abs(v)))
    return top and top * a.ops.read(xp.linalg.vector_norm(v / top))


def krylov(a: LinearMap, b: Array, times: np.ndarray) -> Array:
    """Return the result for each time, along a new first axis."""
    xp = a.ops.xp
    sizes = xp.max(xp.abs(b), axis=0, keepdims=True)
    start, results = b / xp.where(sizes > 0, sizes, 1.0), [b] * len(times)
    if not 0 < _length(a, start) < math.inf:
        return xp.stack(results)
    for ray in rays_of(times, np.abs(times) > 0, a.ops.precision(b)):
        along = times[ray] if np.any(times[ray].imag) else times[ray].real
        (basis := _Basis(a, start)).extend(_PROBE)
        if _is_unbalanced(abs(along[-1]) * basis.h[: basis.m, : basis.m]):
            found = _by_taylor(a, start, along)
        else:
            found = _by_chebyshev(a, start, basis, along) or _by_arnoldi(a, basis, along)
        for k, x in zip(ray.tolist(), found, strict=True):
            results[k] = x * sizes
    return xp.stack(results)


def _is_unbalanced(h: np.ndarray) -> bool:
    norm = np.abs(h).max()
    return bool(
        _MOST_IMBALANCE < norm < math.inf
        and norm > _MOST_IMBALANCE * np.abs(np.linalg.eigvals(h)).max()
    )


def _by_taylor(a: LinearMap, v: Array, times: np.ndarray) -> list[Array]:
    """No change of units alters its rounding errors."""
    results, here, longest, products = [], 0.0, abs(times[-1]), 0
    for time in times.tolist():
        while here != time and 0 < (size := _length(a, v)) < math.inf:
            parts = math.ceil(abs(time - here) / longest)
            if products + _DEGREE * parts > MOST_PRODUCTS:
                raise too_much_work(f"about {products + _DEGREE * parts:.1e}")
            step, term = (time - here) / parts, v / size
            total = term
            for k in range(1, _DEGREE + 1):
                term = a.unchecked_product(term) * (step / k)
                total = total + term
            excess, products = np.nan_to_num(_length(a, term) / _LAST_TERM, nan=1e99), products + k
            longest = abs(step) * float(np.clip(0.95 * (excess + 1e-99) ** (-1 / k), 1 / 8, 8))
            if excess <= 1:
                v, here = total * size, time if parts == 1 else here + step
        results.append(v)
    return results


def _by_arnoldi(a: LinearMap, basis: _Basis, times: np.ndarray) -> list[Array]:
    """The weight of the last vector estimates a step's error (Saad, 1992)."""
    end, here, step, products = times[-1], 0.0, 1.0, 0
    roundoff, shares = (
        2.0 ** -a.ops.precision(basis.combined(basis.h[: basis.m + 1, 0])).bits,
        np.abs(times / end),
    )
    results: list[Array] = []

    def weights(share: float) -> Any:
        small = (share * end) * basis.h[: basis.m + 1, : basis.m + 1]
        return NUMPY.compute(EXPONENTIAL, Request(), small).outputs[0][:, 0]

    def is_within(share: float) -> bool:
        found = np.abs(weights(share))
        return bool(found[-1] <= 4 * roundoff * found.max() and 2.0**-20 < found.max() < 2.0**100)

    while len(results) < len(times):
        while basis.m < BASIS and not basis.is_exact and not is_within(1 - here):
            basis.extend(basis.m + 10)
        if not (np.isfinite(basis.h).all() and 0 < basis.scale < math.inf):
            lost = basis.combined(np.zeros(basis.m + 1)) * (math.nan if basis.scale else 0.0)
            return results + [a.ops.xp.zeros_like(lost) if not basis.scale else lost] * (
                len(times) - len(results)
            )
        step = min(2 * step, 1 - here)
        while not is_within(step):
            step *= 0.8 if products else 0.5
        products += basis.m
        if products + basis.m * (1 - here) / step > 16 * MOST_PRODUCTS or products > MOST_PRODUCTS:
            raise too_much_work(f"about {basis.m / step:.1e}")
        there = 1.0 if step == 1 - here else here + step
        results += [
            basis.combined(weights(x - here))
            for x in shares[len(results) :]
            if x <= there or there == 1
        ]
        if len(results) < len(times):
            state, here = basis.combined(weights(step)), there
            if not _length(a, state):
                return results + [state] * (len(times) - len(results))
            (basis := _Basis(a, state)).extend(_PROBE)
    return results


def _by_chebyshev(a: LinearMap, v: Array, basis: _Basis, times: np.ndarray) -> list[Array] | None:
    """None unless tA = iK for a Hermitian K. A vector that grows shows the bound on K false."""
    ops, xp, m, bits = a.ops, a.ops.xp, basis.m, a.ops.precision(v).bits
    to_hermitian = complex(-1j * times[-1])
    k = to_hermitian * basis.h[:m, :m]
    if basis.is_exact or not np.abs(k - k.conj().T).max() <= 2.0 ** (8 - bits) * np.abs(k).max():
        return None
    values, vectors = np.linalg.eigh(k)
    slack = abs(to_hermitian * basis.h[m, m - 1]) * np.abs(vectors[-1])
    low, high = values[0] - slack[0], values[-1] + slack[-1]
    centre, radius = float(low + high) / 2, float(high - low) * 0.52
    degree = math.ceil(radius + (bits / 5) * radius ** (1 / 3) + bits / 6)
    if degree > MOST_PRODUCTS:
        raise too_much_work(f"about {degree:.1e}")
    if degree * len(times) > 2**21:  # the weights would take too much memory
        return None
    shares, points = np.abs(times / times[-1])[:, None], 2 * (degree + 1)
    samples = np.exp(
        1j * shares * (centre + radius * np.cos(2 * np.pi * np.arange(points) / points))
    )
    weights = np.fft.fft(samples)[:, : degree + 1] * np.where(np.arange(degree + 1), 2, 1) / points
    weights = xp.asarray(weights.T[..., None, None].copy(), dtype=v.dtype, device=ops.device(v))
    before, term, total = None, v, weights[0, ...] * v
    for j in range(1, degree + 1):
        image = a.unchecked_product(term) * (to_hermitian / radius) - (centre / radius) * term
        before, term = term, image if before is None else 2 * image - before
        if (j % 4 == 0 or j == degree) and not _length(a, term) <= 2 * basis.scale:
            return None
        total += weights[j, ...] * term
    return list(ops.unstack(total))
