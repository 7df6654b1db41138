"""Gradients by the adjoint method: carry the upstream gradient λ back with exp(tAᴴ).

The gradient for A is ∫ λ(s) x(s)ᴴ ds, taken by Gauss–Legendre quadrature on short segments. The
states x(s) are recomputed by bisecting the ray, so only logarithmically many are held.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from .._drivers.series import rays_of
from .._engines.request import Array
from .analysis import Analysis, analyse
from .time_stepping import evolve

# The most quadrature nodes in a segment. Each holds a state and an adjoint. Heuristic, within the
# documented memory of 150 vectors.
_MOST_NODES = 20


def gradients(
    analysis: Analysis,
    b: Array,
    times: np.ndarray,
    result: Array,
    upstream: Array,
    wanted: Sequence[bool],
) -> list[Array | None]:
    """Return the gradients for the times, `b` and each parameter of A, where they are `wanted`."""
    xp, for_times = analysis.a.ops.xp, None
    if wanted[0]:
        pairs = zip(result, upstream, strict=True)
        # The bound is on tA, which says nothing of A where every time is 0.
        for_times = xp.stack(
            [xp.sum(xp.conj(analysis.a.unchecked_product(y)) * g) for y, g in pairs]
        )
    if not any(wanted[1:]):
        return [for_times, *[None] * len(wanted[1:])]

    sweep, for_b = _AdjointSweep(analysis, any(wanted[2:])), xp.zeros_like(b)
    for ray in rays_of(times, ~np.isnan(times), analysis.precision):
        carried, indices = xp.zeros_like(b), ray.tolist()
        for index, before in zip(indices[::-1], [*indices[-2::-1], None], strict=True):
            start, x = (0, b) if before is None else (times[before], result[before])
            carried = sweep.step_back(x, carried + upstream[index], (times[index] - start).item())
        for_b += carried
    return [for_times, for_b, *sweep.totals]


class _AdjointSweep:
    """Carries λ backwards in time, and accumulates the parameters' gradients in `totals`."""

    def __init__(self, analysis: Analysis, wants_parameters: bool) -> None:
        self.analysis, self.wants_parameters = analysis, wants_parameters
        self.adjoint = analyse(analysis.a.adjoint(), analysis.precision, analysis.engine)
        self.totals = [analysis.a.ops.xp.zeros_like(x) for x in analysis.a.parameters]

    def step_back(self, x: Array, carried: Array, step: complex) -> Array:
        """Return λ at the start of a step, given x at its start and λ (`carried`) at its end."""
        if not (step and self.wants_parameters):
            return evolve(self.adjoint, carried, np.conj([step]), x.dtype)[0]
        series, bits = self.analysis.expansion(step, x), self.analysis.precision.bits
        norm = abs(step) * series.radius
        nodes = next(
            (k for k in range(2, _MOST_NODES) if norm <= _gauss_limit(k, bits)), _MOST_NODES
        )
        count = math.ceil(norm / _gauss_limit(nodes, bits))
        if series.is_smoothing and count > 4:
            # Whatever is fast dies away from one end or the other, so segments may double.
            half = 0.5 ** np.arange(math.ceil(math.log2(count)), 0, -1)
            shares = np.concatenate([half[:1], half[:-1], half[-2::-1], half[:1]])
        else:
            shares = np.full(max(count, 1), 1 / max(count, 1))
        return self._bisect(x, carried, shares * step, nodes)

    def _bisect(self, x: Array, carried: Array, segments: np.ndarray, nodes: int) -> Array:
        """Carry λ back across the `segments`, the later half first, integrating over each."""
        if half := len(segments) // 2:
            middle = evolve(self.analysis, x, segments[:half].sum(keepdims=True), x.dtype)[0]
            carried = self._bisect(middle, carried, segments[half:], nodes)
            return self._bisect(x, carried, segments[:half], nodes)

        xp, step, (points, weights) = self.analysis.a.ops.xp, segments[0], _gauss(nodes)
        # The rule is symmetric, so the states from the far end meet λ from the near one.
        states = evolve(self.analysis, x, step * points, x.dtype)
        adjoints = evolve(self.adjoint, carried, np.conj(step * np.append(points, 1)), x.dtype)
        weights = xp.asarray(step * weights, dtype=x.dtype, device=self.analysis.a.ops.device(x))
        states = xp.flip(states, axis=0)
        states *= weights[:, None, None]
        for total, share in zip(
            self.totals, self.analysis.a.gradients(adjoints[:-1], states), strict=True
        ):
            total += share
        return xp.asarray(adjoints[-1], copy=True)


def _gauss_limit(nodes: int, bits: int) -> float:
    """Return the largest |z| for which Gauss quadrature of e^(zs) on [-1, 1] is exact to rounding.

    It solves (e |z| / 4m)^(2m) = 2^-bits, the leading factor of the error with m nodes.
    """
    return 4 * nodes / math.e * 2.0 ** (-bits / (2 * nodes))


@cache
def _gauss(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and weights of Gauss–Legendre quadrature on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    return (points + 1) / 2, weights / 2
