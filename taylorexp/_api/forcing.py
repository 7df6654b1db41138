"""`expm_multiply` with a source or a mass, for dense matrices."""

from __future__ import annotations

from typing import Any

from .._drivers.forcing import FORCED
from .._engines.request import Array, Request
from .operands import as_columns, prepare_with_numbers


def check_shapes(a: Any, b: Any, source: Any, mass: Any) -> None:
    if source is not None and tuple(source.shape) != tuple(b.shape):
        raise ValueError(f"source must have b's shape {tuple(b.shape)}, got {tuple(source.shape)}")
    if mass is not None and tuple(mass.shape[-2:]) != tuple(a.shape[-2:]):
        raise ValueError(f"mass must have a's shape {tuple(a.shape)}, got {tuple(mass.shape)}")


def forced(a: Any, b: Any, t: Any, request: Request, source: Any, mass: Any) -> Array:
    """exp(tM⁻¹A) b + t φ₁(tM⁻¹A) M⁻¹s."""
    given = [x for x in (source, mass) if x is not None]
    operands = prepare_with_numbers(a, b, *given, numbers=t)
    _, (a, b, *given, t), _ = operands
    source, mass = source if source is None else given[0], mass if mass is None else given[-1]
    check_shapes(a, b, source, mass)
    columns = as_columns(b, a.shape)
    source = columns[..., :0] if source is None else as_columns(source, a.shape)
    mass = a[..., :0] if mass is None else mass
    FORCED.shapes(*(x.shape for x in (a, columns, t, source, mass)))
    (result,) = operands.perform(FORCED, request, a, columns, t, source, mass)
    return result[..., 0] if b.ndim == 1 else result
