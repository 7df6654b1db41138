"""exp(tM⁻¹A) b + t φ₁(tM⁻¹A) M⁻¹s, for dense matrices."""

from __future__ import annotations

from .._engines.request import Array, Job, Outcome, Request, Shape
from .._programs.phi import PHI
from .action import ACTION
from .backend import Backend
from .shapes import batch_shape


def _shapes(a: Shape, b: Shape, t: Shape, source: Shape, mass: Shape) -> list[Shape]:
    return ACTION.shapes((*batch_shape(a, mass), *a[-2:]), b, t)


def _work(
    backend: Backend, request: Request, a: Array, b: Array, t: Array, source: Array, mass: Array
) -> Outcome:
    """A source or a mass that was not given has no columns."""
    ops, xp = backend.ops, backend.ops.xp
    with ops.guard(a):
        if mass.shape[-1]:
            inverse = ops.solve(mass, xp.broadcast_to(ops.identity(mass), mass.shape))
            condition = xp.sum(xp.abs(inverse) * xp.abs(xp.matrix_transpose(mass)), axis=(-2, -1))
            if ops.read_any(~(condition < 2.0 ** (ops.precision(a).bits - 1)), False):
                raise ValueError("mass is singular, or not finite")
            a, source = inverse @ a, inverse @ source
        (result,), status = backend.perform(ACTION, request, a, b, t)
        if source.shape[-1]:
            a = xp.reshape(a, (*[1] * (result.ndim - t.ndim - a.ndim), *a.shape))
            (mean,) = backend.compute(PHI, request.with_options(k=1), backend.outer(t, a)).outputs
            result = result + xp.reshape(t, (*t.shape, *[1] * a.ndim)) * (mean @ source)
    return Outcome([result], status)


FORCED = Job("forced", _work, _shapes, adapts=True)
