"""exp(tA) B by the Taylor series on B, or by forming the exponential where that is cheaper.

The series is restarted at even steps along each ray from 0 through the times. Each time is then a
weighted sum of the terms from the last restart before it, so more times cost no more products.
"""

from __future__ import annotations

import math
from contextlib import suppress
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from .._engines.portable.operations import Operations
from .._engines.request import Array, Job, Outcome, Request, Shape, UnreadableError
from .._language.status import Status, union
from .._programs import action as programs
from .._programs.exponential import EXPONENTIAL
from .._schemes.ladder import SINGLE, Precision, longest_walk
from .._schemes.thresholds import taylor_series
from . import series
from .backend import Backend
from .shapes import batch_shape

_EXPONENTIAL_ENTRIES = 2**21
# What a term costs anyway, in multiplications: 10 µs of Python on a core, or its few launches, of
# 5 µs each, on a device that makes 10^13 a second.
_HOST_TERM, _DEVICE_TERM = 3e5, 2e8
# Up to this size a device's kernel forms the exponential in registers, for less than the passes of
# the series.
_ALWAYS_FORMED = 64


class Ray(NamedTuple):
    step: complex
    steps: int
    times: np.ndarray  # indices


@cache
def _degree_and_theta(precision: Precision) -> tuple[int, float]:
    # θ is about 2. Longer steps take fewer products, but their terms cancel.
    degree = 14 if precision == SINGLE else 24
    return degree, taylor_series(degree).threshold(2.0**-precision.bits)


def _shapes(a: Shape, b: Shape, t: Shape) -> list[Shape]:
    return [(*t, *batch_shape(a, b), *b[-2:])]


def _work(backend: Backend, request: Request, a: Array, b: Array, t: Array) -> Outcome:
    ops, xp, (shape,) = backend.ops, backend.ops.xp, _shapes(a.shape, b.shape, t.shape)
    b, times = xp.broadcast_to(b, shape[t.ndim :]), xp.reshape(t, (math.prod(t.shape),))
    if found := _in_one_launch(backend, request, a, b, times):
        return Outcome([xp.reshape(found.outputs[0], shape)], found.status)
    with ops.guard(a):
        (result,), status = _action(backend, request, a, b, times)
    return Outcome([xp.reshape(result, shape)], status)


def _in_one_launch(
    backend: Backend, request: Request, a: Array, b: Array, t: Array
) -> Outcome | None:
    """On a device, if it has the kernel, no exponential would be made twice, and the series
    could not be cheaper."""
    xp, count = backend.ops.xp, math.prod(a.shape[:-2])
    if not backend.is_on_device(a) or 0 in (*b.shape, *t.shape) or count != math.prod(b.shape[:-2]):
        return None
    sizes: Any = backend.ops.precision(a), count, count, *b.shape[-2:], _DEVICE_TERM
    if a.shape[-1] > _ALWAYS_FORMED and rays_if_cheaper(np.ones(t.shape), 0.0, *sizes):
        return None
    a, b = (xp.reshape(x, (1, count, *x.shape[-2:])) for x in (a, b))
    call: Any = programs.ACTION, request, a, xp.reshape(t, (-1, 1, 1, 1)), b
    return backend.run(*call) if backend.runs_kernel(*call) else None


ACTION = Job("action", _work, _shapes, adapts=True)


def _action(backend: Backend, request: Request, a: Array, b: Array, t: Array) -> Outcome:
    """With the times, of one axis, on a new first axis."""
    ops, xp = backend.ops_for(a, b, t), backend.ops.xp
    spread = xp.reshape(t, (t.shape[0], *[1] * b.ndim))
    if 0 in b.shape or 0 in t.shape:
        return Outcome([spread * (a @ b)])
    # A `b` that is not finite becomes all NaN. The exponential does the same for tA.
    if not ops.on_host or ops.may_hold(~xp.isfinite(b)):
        b = b * (1 + xp.sum(0 * ops.constant(b), axis=(-2, -1), keepdims=True))

    def overflow(result: Array, of_matrices: Array) -> Status:
        """`OVERFLOW` if it is not finite, though `b` and these are."""
        return backend.ops.overflow(result, None) and backend.ops.overflow(
            result, ops.all_finite(of_matrices) & ops.all_finite(b)
        )

    if request.max_norm is None:
        with suppress(UnreadableError):
            if (result := _by_series_if_cheaper(ops, a, b, t)) is not None:
                return Outcome([result], overflow(result, a))

    length, pieces, overflows = max(1, _EXPONENTIAL_ENTRIES // math.prod(a.shape)), [], []
    for start in range(0, t.shape[0], length):
        part = spread[start : min(start + length, t.shape[0]), ...]
        is_one = part.shape[0] == 1 and ops.on_host and not ops.may_hold(part != 1)
        (value,), status = backend.compute(EXPONENTIAL, request, a if is_one else part * a)
        pieces.append(ops.apply(value, b[None, ...]))
        overflows.append(status or overflow(pieces[-1], value))
    # Over `max_norm`, the NaN is the promised answer.
    overflows += [backend.overflow_in_outer(t, a)] if request.max_norm is None else []
    return Outcome([xp.concat(pieces) if pieces[1:] else pieces[0]], union(overflows))


def _by_series_if_cheaper(ops: Operations, a: Array, b: Array, t: Array) -> Array | None:
    precision, overhead = ops.precision(a), _HOST_TERM if ops.on_host else _DEVICE_TERM
    sizes: Any = math.prod(a.shape[:-2]), math.prod(b.shape[:-2]), *b.shape[-2:], overhead
    # Where it is dearer even for one step, the times and the norms are not worth reading.
    if not rays_if_cheaper(np.ones(t.shape), 0.0, precision, *sizes):
        return None
    times, norm = series.read_times(ops, t), ops.read(ops.xp.max(ops.norm(ops.constant(a))))
    rays = rays_if_cheaper(times, norm, precision, *sizes)
    return _by_series(ops, a, b, t, times, norm, rays) if rays else None


def rays_if_cheaper(
    times: np.ndarray,
    norm: float,
    precision: Precision,
    matrices: int,
    count: int,
    n: int,
    columns: int,
    overhead: float = _HOST_TERM,
) -> list[Ray] | None:
    """None where forming each exp(tA) is cheaper, as it is for huge norms and tiny matrices."""
    degree, theta = _degree_and_theta(precision)
    most_steps = float(np.abs(times).max()) * norm / theta
    if not most_steps < 2.0**40:
        return None
    # Costs in multiplications at the speed of a large product. Reading A anew is slower than that.
    applying = count * n * n * (columns + 5)
    series_step = degree * (overhead + applying + count * 2000)
    products = 6 + math.log2(max(most_steps, 1))
    forming = 500_000 + times.size * (matrices * n * n * (n * products + 55) + applying)
    if forming < series_step:
        return None

    rays = []
    for chosen in series.rays_of(times, np.ones(times.shape, bool), precision):
        farthest = times[chosen[-1]].item()
        steps = max(1, math.ceil(abs(farthest) * norm / theta))
        rays.append(Ray(farthest / steps, steps, chosen))
        forming -= steps * series_step
        if forming < 0:
            return None
    return rays


def _by_series(
    ops: Operations, a: Array, b: Array, t: Array, times: np.ndarray, norm: float, rays: list[Ray]
) -> Array:
    """`times` holds the values of `t`, which is kept as an array so that it can have a gradient."""
    xp, device = ops.xp, ops.device(a)
    if norm and not 2.0**-8 < norm < 2.0**12:
        # A B could leave the range though tA B does not. Scaling A takes longer than a term.
        limit = ops.precision(a).max_exponent - 2
        scale = 2.0 ** min(max(round(math.log2(norm)), -limit), limit)
        a, t, times, norm = a * (1 / scale), t * scale, times * scale, norm / scale
        rays = [ray._replace(step=ray.step * scale) for ray in rays]
    # Derivatives in t need the terms even on a ray of no length, and divide by the unit.
    shortest = 2.0**-10 / (norm or 1.0)
    pieces, order, most = [], [], _most_terms(ops, a)
    for ray in rays:
        unit = ray.step if abs(ray.step) >= shortest else shortest
        restarts = np.minimum(np.abs(times[ray.times] / unit).astype(int), ray.steps - 1)
        start, following = b, partial(_following, a, unit)
        for restart in range(ray.steps):
            # A negligible term may have a derivative that is not, and a device is not worth asking.
            terms = list(series.terms(ops, start, following, most, ops.on_host))
            chosen = ray.times[restarts == restart].tolist()
            if chosen:
                fractions = xp.take(t, xp.asarray(chosen, device=device)) / unit - restart
                weights = [xp.ones_like(fractions)]
                for _ in terms[1:]:
                    weights.append(weights[-1] * fractions)
                stacked = xp.stack(weights[::-1], axis=-1), xp.stack(terms[::-1])
                pieces.append(xp.tensordot(*stacked, axes=1))
                order += chosen
            start = sum(terms[-2::-1], terms[-1])
    return xp.take(xp.concat(pieces), xp.asarray(np.argsort(order).tolist(), device=device), axis=0)


def _most_terms(ops: Operations, a: Array) -> int:
    """A component that is d steps away in the matrix's graph starts only at term d."""
    xp, n = ops.xp, a.shape[-1]
    degree, _ = _degree_and_theta(ops.precision(a))
    if n > 1 and not ops.on_host:
        # All of the terms will be made, so it is worth a read to learn if they are needed.
        stack = ops.constant(xp.reshape(a, (-1, n, n)))
        notable = ops.min_off_diagonal(xp.abs(stack)) == 0
        notable = notable if ops.is_complex(a) else notable | (ops.min_off_diagonal(stack) >= 0)
        n = n if ops.read_any(notable, True) else 1
    return degree + longest_walk(n, ops.traces_derivatives)


def _following(a: Array, step: complex, term: Array, k: int) -> Array:
    return (a @ term) * (step / k)
