"""exp(tM⁻¹A) b + t φ₁(tM⁻¹A) M⁻¹s, for dense matrices."""

from __future__ import annotations

from typing import Any

from .._engines.portable.operations import Operations
from .._engines.request import Array, Job, Outcome, Request, Shape
from .._programs.exponential import EXPONENTIAL
from .._programs.logarithm import INVERSE
from .._programs.phi import PHI
from .action import ACTION
from .backend import Backend
from .shapes import batch_shape

# Two choices of t/γ. A mode that grows at the rate 1/γ makes M − γA singular, so the better is
# taken. They are large, so that y stays under x along a chain, and no round number meets them.
_RATIOS = 11.313, 17.321


def _shapes(a: Shape, b: Shape, t: Shape, source: Shape, mass: Shape) -> list[Shape]:
    return ACTION.shapes((*batch_shape(a, mass), *a[-2:]), b, t)


def _work(
    backend: Backend, request: Request, a: Array, b: Array, t: Array, source: Array, mass: Array
) -> Outcome:
    """A source or a mass that was not given has no columns."""
    ops, xp = backend.ops, backend.ops.xp
    with ops.guard(a):
        if mass.shape[-1]:
            return _with_mass(backend, request, a, b, t, source, mass)
        (result,), status = backend.perform(ACTION, request, a, b, t)
        if source.shape[-1]:
            times = _spread(xp, t, result)
            (mean,) = backend.compute(PHI, request.with_options(k=1), times * a).outputs
            result = result + times * (mean @ source)
    return Outcome([result], status)


def _spread(xp: Any, t: Array, result: Array) -> Array:
    return xp.reshape(t, (*t.shape, *[1] * (result.ndim - t.ndim)))


def _with_mass(
    backend: Backend, request: Request, a: Array, b: Array, t: Array, source: Array, mass: Array
) -> Outcome:
    """It solves for x, whose rates are M⁻¹A, or for Mx, whose rates are A M⁻¹.

    Beside a penalty's term, M⁻¹s would lose the rest of s. So it is never formed: for
    y = γ (M − γA)⁻¹ s, the difference z = x − y solves z' = M⁻¹A z + y/γ.
    """
    ops, xp = backend.ops, backend.ops.xp
    _check_regular(backend, mass)
    inverse, one = _inverse(backend, mass), ops.identity(mass)
    is_for_mx = _has_large_rows(ops, *map(ops.constant, (a, mass, inverse)))
    rates = xp.where(is_for_mx, a @ inverse, inverse @ a)
    there, back = xp.where(is_for_mx, mass, one), xp.where(is_for_mx, inverse, one)
    (result,), status = backend.perform(ACTION, request, rates, there @ b, t)
    if source.shape[-1]:
        times = _spread(xp, t, result)
        y, ratio = _implicit_step(backend, a, source, mass, times)
        (mean,) = backend.compute(PHI, request.with_options(k=1), times * rates).outputs
        (moved,) = backend.compute(EXPONENTIAL, request, times * rates).outputs
        y = there @ y
        result = result + (y - moved @ y) + mean @ (ratio * y)
    return Outcome([back @ result], status)


def _has_large_rows(ops: Operations, a: Array, mass: Array, inverse: Array) -> Array:
    """Whether M⁻¹A, which spreads each row of A over the others, loses far more than A M⁻¹.

    Their backward errors are u |M| |M⁻¹| |A| and u |A| |M⁻¹| |M|. No units change the ratios of
    those matrices' diagonal entries.
    """
    xp, (a, mass, inverse) = ops.xp, map(ops.xp.abs, (a, mass, inverse))
    left, right = (
        xp.sum((x @ inverse) * xp.matrix_transpose(y), axis=-1, keepdims=True)
        for x, y in ((mass, a), (a, mass))
    )
    ratios = xp.where((left > 0) & (right > 0), left / right, 1.0)
    return xp.max(ratios, axis=-2, keepdims=True) * xp.min(ratios, axis=-2, keepdims=True) > 256


def _implicit_step(
    backend: Backend, a: Array, source: Array, mass: Array, times: Array
) -> tuple[Array, Array]:
    """Return y = γ (M − γA)⁻¹ s, and t/γ."""
    ops, xp = backend.ops, backend.ops.xp
    ratios = xp.reshape(backend.from_numbers(_RATIOS, a), (2, *[1] * times.ndim))
    steps = times / ratios
    inverses = _inverse(backend, mass - steps * a)
    nearness = _condition(backend, ops.constant(inverses), ops.constant(mass))[..., None, None]
    is_first, y = ~(nearness[1, ...] < nearness[0, ...]), inverses @ (steps * source)
    return xp.where(is_first, y[0, ...], y[1, ...]), xp.where(is_first, *ops.unstack(ratios))


def _inverse(backend: Backend, x: Array) -> Array:
    """Each row is divided by its diagonal entry. Units are then a similarity, which is balanced."""
    xp, sizes = backend.ops.xp, backend.ops.xp.abs(backend.ops.constant(x))
    diagonal = xp.sum(sizes * xp.real(backend.ops.identity(x)), axis=-1, keepdims=True)
    rows = xp.where(diagonal > 0, diagonal, xp.max(sizes, axis=-1, keepdims=True))
    (inverse,) = backend.compute(INVERSE, Request(), x / rows).outputs
    return inverse / xp.matrix_transpose(rows)


def _condition(backend: Backend, inverse: Array, x: Array) -> Array:
    """Σ |inverse_ij| |x_ji|, which no units change."""
    xp = backend.ops.xp
    return xp.sum(xp.abs(inverse) * xp.abs(xp.matrix_transpose(x)), axis=(-2, -1))


def _check_regular(backend: Backend, mass: Array) -> None:
    ops, mass = backend.ops, backend.ops.constant(mass)
    inverse = ops.solve(mass, ops.xp.broadcast_to(ops.identity(mass), mass.shape))
    is_regular = _condition(backend, inverse, mass) < 2.0 ** (ops.precision(mass).bits - 1)
    if ops.read_any(~is_regular, False):
        raise ValueError("mass is singular, or not finite")


FORCED = Job("forced", _work, _shapes, adapts=True)
