"""The condition number, from the 2-norm of the linear map E ↦ L(A, E)."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress

from .._engines.portable.operations import Operations
from .._engines.request import Array, Job, Outcome, Request, UnreadableError, norm_limit
from .._programs.exponential import EXPONENTIAL
from .backend import Backend

# L(A, E) for a stack (count, n, n) and directions (count, any, n, n).
Derivative = Callable[[Array, Array], Array]

EXACT_UP_TO = 12
LANCZOS_STEPS = 20
_BLOCK_ENTRIES = 2**21
_GROWTH_STAGES = 6


def _work(backend: Backend, request: Request, a: Array) -> Outcome:
    ops, real = backend.ops, backend.real_dtype(a.dtype)
    if 0 in a.shape:
        return Outcome([ops.xp.zeros(a.shape[:-2], dtype=real, device=ops.device(a))])
    with ops.guard(a):
        # The gradient is a difference of terms that are ‖A‖ times as large.
        valid, number = _condition(backend, request, backend.in_double_if_differentiated(a))
        return ops.where_valid(valid, backend.cast(number, real))


CONDITION = Job("condition", _work, lambda a: [a[:-2]], is_real=True)


def _condition(backend: Backend, request: Request, a: Array) -> tuple[Array, Array]:
    """Which matrices are valid, and their condition numbers."""
    ops, xp, batch, n = backend.ops, backend.ops.xp, a.shape[:-2], a.shape[-1]
    x = a = xp.reshape(a, (math.prod(batch), n, n))
    limit, norm = norm_limit(request.max_norm, n, ops.precision(a)), ops.norm(ops.constant(a))
    valid = ops.all_finite(a)[:, 0, 0] & (norm <= limit)
    if request.max_norm is None and backend.is_on_device(a):
        # One read here spares two in each of the many exponentials.
        with suppress(UnreadableError):
            largest = ops.read(xp.max(xp.where(valid, norm, 0.0)))
            request = request._replace(max_norm=largest if largest < math.inf else None)
            limit = norm_limit(request.max_norm, n, ops.precision(a))
    log_range = math.log(2) * ops.precision(a).max_exponent
    if limit > log_range / 2:
        # The shift is at most the norm, so it at most doubles it.
        request = request._replace(max_norm=3 * limit if 3 * limit < math.inf else request.max_norm)
        x = _within_range(backend, request, a, log_range)

    def derivative(a: Array, e: Array) -> Array:
        return backend.derivative(EXPONENTIAL, request, *xp.broadcast_arrays(a[:, None, ...], e))

    # L(A, I) = exp(A). Computed so, it shares the errors of L, which cancel in the quotient.
    value = frobenius_norm(ops, derivative(x, ops.identity(x))[:, 0, ...])
    number = _derivative_norm(ops, derivative, x) / value * frobenius_norm(ops, a)
    return xp.reshape(valid, batch), xp.reshape(number, batch)


def _within_range(backend: Backend, request: Request, a: Array, bound: float) -> Array:
    """A - σI where exp(A) would overflow or vanish. That scales exp and L alike."""
    ops, xp, fixed = backend.ops, backend.ops.xp, backend.ops.constant(a)
    identity, norm = ops.identity(a), ops.norm(fixed)[:, None, None]
    probing = request.with_options(may_overflow=True)

    def log_size(x: Array) -> Array:
        size = ops.norm(backend.compute(EXPONENTIAL, probing, x).outputs[0])[:, None, None]
        return ops.clip(xp.log(xp.where(xp.isnan(size), math.inf, size)), -bound, bound)

    # σ is the growth rate of exp(tA), found at times that rise to 1, so that each stays in range.
    sigma = xp.zeros_like(norm)
    for stage in reversed(range(_GROWTH_STAGES)):
        t = ops.clip(norm, 1.0, math.inf) ** (-stage / _GROWTH_STAGES)
        sigma = sigma + log_size(t * (fixed - sigma * identity)) / t
    return a - xp.where(xp.abs(log_size(fixed)) > bound / 2, sigma, 0.0) * identity


def _derivative_norm(ops: Operations, derivative: Derivative, a: Array) -> Array:
    count, n, _ = a.shape
    reduce = _whole_matrix if n <= EXACT_UP_TO else _bidiagonal
    length = max(1, _BLOCK_ENTRIES // n ** (4 if n <= EXACT_UP_TO else 2))
    blocks = (a[start : min(start + length, count), ...] for start in range(0, count, length))
    return ops.xp.concat([_two_norm(ops, reduce(ops, derivative, block)) for block in blocks])


def frobenius_norm(ops: Operations, x: Array) -> Array:
    """With no overflow or underflow in the squares."""
    xp = ops.xp
    largest = ops.constant(xp.max(xp.abs(x), axis=(-2, -1)))
    largest = xp.where(largest > xp.finfo(largest.dtype).smallest_normal, largest, 1.0)
    return largest * xp.linalg.vector_norm(x * (1 / largest[..., None, None]), axis=(-2, -1))


def _two_norm(ops: Operations, x: Array) -> Array:
    xp = ops.xp
    finite = xp.all(xp.isfinite(x), axis=(-2, -1))
    x = xp.where(finite[:, None, None], x, 0.0)
    size = ops.constant(xp.max(xp.abs(x), axis=(-2, -1)))
    size = xp.where(size > xp.finfo(size.dtype).smallest_normal, size, 1.0)
    value = size * ops.largest_singular_value(x * (1 / size)[:, None, None])
    return xp.where(finite, value, math.nan)


def _whole_matrix(ops: Operations, derivative: Derivative, a: Array) -> Array:
    xp, (count, n, _) = ops.xp, a.shape
    units = xp.reshape(xp.eye(n * n, dtype=a.dtype, device=ops.device(a)), (1, n * n, n, n))
    return xp.reshape(derivative(a, units), (count, n * n, n * n))


def _bidiagonal(ops: Operations, derivative: Derivative, a: Array) -> Array:
    """Golub–Kahan–Lanczos: a small matrix whose 2-norm approaches the map's from below."""
    xp, n = ops.xp, a.shape[-1]
    # The same scrambled start for every call, so that no pattern of A is orthogonal to it.
    index = xp.reshape(xp.arange(n * n, dtype=xp.float32, device=ops.device(a)), (1, 1, n, n))
    start = xp.astype(xp.sin(1e4 * xp.sin(index + 1)), a.dtype)
    current, previous = start / frobenius_norm(ops, start)[..., None, None], 0 * start
    sizes: list[Array] = []
    for _ in range(2 * LANCZOS_STEPS):
        # The adjoint map is E ↦ L(A, Eᴴ)ᴴ, so each vector is kept as the next call wants it.
        image = ops.adjoint(derivative(a, current))
        if sizes:
            image = image - sizes[-1][..., None, None] * previous
        sizes.append(frobenius_norm(ops, image))
        usable = sizes[-1] > xp.finfo(a.dtype).smallest_normal
        previous, current = current, image * (1 / xp.where(usable, sizes[-1], 1.0))[..., None, None]
    diagonal, above = (xp.stack(sizes[first::2], axis=1) for first in (0, 1))
    shape = LANCZOS_STEPS, LANCZOS_STEPS + 1
    on, over = (xp.eye(*shape, k=k, dtype=diagonal.dtype, device=ops.device(a)) for k in (0, 1))
    return diagonal * on + above * over
