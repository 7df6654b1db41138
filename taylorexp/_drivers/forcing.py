"""exp(tM⁻¹A) b + t φ₁(tM⁻¹A) M⁻¹s, for dense matrices."""

from __future__ import annotations

from typing import Any

from .._engines.portable.operations import Operations
from .._engines.request import Array, Job, Outcome, Request, Shape
from .._programs.exponential import EXPONENTIAL
from .._programs.phi import PHI
from .action import ACTION
from .backend import Backend
from .shapes import batch_shape

# Two choices of t/γ. A mode that grows at the rate 1/γ makes M − γA singular, so the better is
# taken. They are large, so that y stays under x along a chain, and no round number meets them.
_RATIOS = 11.3131719, 17.3217131
# Each sweep of balancing about halves the logarithm of the imbalance.
_SWEEPS = 12


def _shapes(a: Shape, b: Shape, t: Shape, source: Shape, mass: Shape) -> list[Shape]:
    return ACTION.shapes((*batch_shape(a, mass), *a[-2:]), b, t)


def _work(
    backend: Backend, request: Request, a: Array, b: Array, t: Array, source: Array, mass: Array
) -> Outcome:
    """A source or a mass that was not given has no columns."""
    ops, arrays = backend.ops, (a, b, t, source, mass)
    with ops.guard(a):
        (result,), status = (_with_mass if mass.shape[-1] else _with_source)(
            backend, request, *arrays
        )
        if ops.overflow(result, None):
            sums = sum(ops.xp.sum(0 * x, axis=(-2, -1), keepdims=True) for x in (a, b, source))
            is_valid = ops.xp.isfinite(sums + _spread(ops.xp, t, result))
            # Over `max_norm`, the NaN is the promised answer.
            status |= ops.overflow(result, is_valid & (request.max_norm is None))
    return Outcome([result], status)


def _with_source(
    backend: Backend, request: Request, a: Array, b: Array, t: Array, source: Array, _: Array
) -> Outcome:
    (result,), status = backend.perform(ACTION, request, a, b, t)
    if source.shape[-1]:
        times = _spread(backend.ops.xp, t, result)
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
    inverse = _inverse(ops, mass)
    is_regular = _condition(ops, inverse, mass) < 2.0 ** (ops.precision(mass).bits - 1)
    if ops.read_any(~is_regular, False):
        raise ValueError("mass is singular, or not finite")
    is_for_mx = _has_large_rows(ops, *map(ops.constant, (a, mass, inverse)))
    rates = xp.where(is_for_mx, a @ inverse, inverse @ a)

    def changed(by: Array, x: Array) -> Array:
        return xp.where(is_for_mx, by @ x, x)

    (result,), status = backend.perform(ACTION, request, rates, changed(mass, b), t)
    if source.shape[-1]:
        times = _spread(xp, t, result)
        y, ratio = _implicit_step(backend, a, source, mass, times)
        (mean,) = backend.compute(PHI, request.with_options(k=1), times * rates).outputs
        (moved,) = backend.compute(EXPONENTIAL, request, times * rates).outputs
        y = changed(mass, y)
        result = result + (y - moved @ y) + mean @ (ratio * y)
    return Outcome([changed(inverse, result)], status)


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
    inverses = _inverse(ops, mass - steps * a)
    nearness = _condition(ops, inverses, mass)[..., None, None]
    is_first = (nearness[0, ...] <= nearness[1, ...]) | xp.isnan(nearness[1, ...])
    y = inverses @ (steps * source)
    return xp.where(is_first, y[0, ...], y[1, ...]), xp.where(is_first, *ops.unstack(ratios))


def _inverse(ops: Operations, x: Array) -> Array:
    """Right in each entry, whatever the units of the rows and the columns.

    Dividing each row by its diagonal entry leaves a similarity, which Osborne's iteration undoes.
    The pivots are then those of natural units.
    """
    xp, sizes, one = ops.xp, ops.xp.abs(ops.constant(x)), ops.identity(x)
    diagonal = xp.sum(sizes * xp.real(one), axis=-1, keepdims=True)
    rows = xp.where(diagonal > 0, diagonal, xp.max(sizes, axis=-1, keepdims=True))
    sizes, units = sizes * (1 - xp.real(one)) / rows, xp.ones_like(rows)
    for _ in range(_SWEEPS):
        out, into = (sizes @ units) / units, (xp.matrix_transpose(sizes) @ (1 / units)) * units
        step = ((out + 2.0**-6) / (into + 2.0**-6)) ** 0.25
        if not ops.may_hold((step > 1.2) | (step < 0.8)):
            break
        units = units * step
    rows = rows * units
    x = x / rows * xp.matrix_transpose(units)
    inverse = ops.solve(x, xp.broadcast_to(one, x.shape))
    inverse = inverse + inverse @ (one - x @ inverse)
    return units * inverse / xp.matrix_transpose(rows)


def _condition(ops: Operations, inverse: Array, x: Array) -> Array:
    """Σ |inverse_ij| |x_ji|, which no units change."""
    xp = ops.xp
    return xp.sum(ops.constant(xp.abs(inverse) * xp.abs(xp.matrix_transpose(x))), axis=(-2, -1))


FORCED = Job("forced", _work, _shapes, adapts=True)
