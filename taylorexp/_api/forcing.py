"""`expm_multiply` with a source or a mass, for dense matrices."""

from __future__ import annotations

from typing import Any

from .._drivers.action import ACTION
from .._engines.request import Array, Request
from .._programs.phi import PHI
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
    backend, (a, b, *given, t), _ = operands
    ops, xp = backend.ops, backend.ops.xp
    source, mass = source if source is None else given[0], mass if mass is None else given[-1]
    check_shapes(a, b, source, mass)
    columns, pushes = (
        as_columns(b, a.shape),
        source if source is None else as_columns(source, a.shape),
    )
    with ops.guard(a):
        if mass is not None:
            inverse = ops.solve(mass, xp.broadcast_to(ops.identity(mass), mass.shape))
            condition = xp.sum(xp.abs(inverse) * xp.abs(xp.matrix_transpose(mass)), axis=(-2, -1))
            if ops.read_any(~(condition < 2.0 ** (ops.precision(a).bits - 1)), False):
                raise ValueError("mass is singular, or not finite")
            a, pushes = inverse @ a, pushes if pushes is None else inverse @ pushes
        request = operands.widen(request)
        (result,), overflowed = backend.perform(ACTION, request, a, columns, t)
        if pushes is not None:
            a = xp.reshape(a, (*[1] * (result.ndim - t.ndim - a.ndim), *a.shape))
            (mean,) = backend.compute(PHI, request.with_options(k=1), backend.outer(t, a)).outputs
            result = result + xp.reshape(t, (*t.shape, *[1] * a.ndim)) * (mean @ pushes)
    (result,) = operands.deliver([result], overflowed)
    return result[..., 0] if b.ndim == 1 else result
