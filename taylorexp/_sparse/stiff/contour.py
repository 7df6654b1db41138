"""The small amounts of a chain, from x(t) = ∮ e^z (zM − tA)⁻¹ (M b + t s/z) dz / 2πi.

A component's error follows that component of the solves, and not their norm.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .shift_invert import factored

# Two rules, whose errors fall as 2.85^−nodes. Their difference estimates the error.
_NODES = 28, 32
# A result that is right in norm has about this error, relative to its largest component.
_NOISE = 1e-9


def refine(x: np.ndarray, a: Any, mass: Any, b: np.ndarray, source: Any, time: float) -> None:
    """Improve, in place, the real solution `x` at `time`, which is right in norm."""
    noise = _NOISE * np.abs(x).max(0)
    if time == 0 or (np.abs(x) > 1e4 * noise).all():
        return
    coarse, fine = (_by_quadrature(time * a, mass, b, time * source, nodes) for nodes in _NODES)
    errors = np.abs(fine - coarse)
    is_better = (errors <= 1e-3 * noise) & (np.abs(fine - x) <= noise)
    np.copyto(x, np.where(errors < np.abs(fine), fine, 0), where=is_better)


def _by_quadrature(a: Any, mass: Any, b: np.ndarray, source: Any, nodes: int) -> Any:
    """On the parabola of Weideman and Trefethen (2007). Its lower half mirrors the upper."""
    total = np.zeros(b.shape)
    for angle in np.pi * np.arange(1, nodes, 2) / nodes:
        z = nodes * (0.1309 - 0.1194 * angle**2 + 0.25j * angle)
        solution = factored(z * mass - a).solve(mass @ b + source / z)
        total += 2 * (np.exp(z) * (0.25j - 0.2388 * angle) * solution).imag
    return total
