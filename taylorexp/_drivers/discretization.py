"""Lining up the systems and the steps of a discretisation, for its program."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

from .._engines.request import Array, Job, Outcome, Request, Shape
from .._language.program import CANCELLING_NORM
from .._programs import discretization as programs
from .backend import Backend
from .many_times import at_own_times, at_times
from .shapes import batch_shape, paired_shape, summed_to


def _shapes(paired: bool, a: Shape, dt: Shape, b: Shape, q: Shape) -> list[Shape]:
    systems = (*batch_shape((*batch_shape(a, b), *a[-2:]), q), *a[-2:])
    batch = paired_shape(systems, dt)[:-2] if paired else (*dt, *systems[:-2])
    return [(*batch, *x[-2:]) for x in (a, b, q)]


def _operands(
    paired: bool, xp: Any, shape: Shape, a: Array, dt: Array, b: Array, q: Array
) -> list[Array | None]:
    """With the steps on one axis and the systems on another. One with no columns is None.

    `shape` is that of the transition matrices. If `paired`, each system has one step.
    """
    batch = shape[0 if paired else dt.ndim : -2]

    def by_system(x: Array) -> Array:
        x = x if math.prod(x.shape[:-2]) == 1 else xp.broadcast_to(x, (*batch, *x.shape[-2:]))
        return xp.reshape(x, (1, -1, *x.shape[-2:]))

    steps = by_system(dt[..., None, None]) if paired else xp.reshape(dt, (-1, 1, 1, 1))
    others = (by_system(x) if x.shape[-1] else None for x in (b, q))
    return [by_system(a), steps, *others]


def _work(
    paired: bool, backend: Backend, request: Request, a: Array, dt: Array, b: Array, q: Array
) -> Outcome:
    """The transition matrix and the two integrals. `b` and `q` may have no columns."""
    xp, shapes = backend.ops.xp, _shapes(paired, a.shape, dt.shape, b.shape, q.shape)
    if 0 in shapes[0] or not (b.shape[-1] or q.shape[-1]):
        work, stack = (at_own_times, shapes[0]) if paired else (at_times, shapes[0][dt.ndim :])
        found, status = work(backend, request, xp.broadcast_to(a, stack), dt)
        is_found = True, False, False
    else:
        found, status = backend.run(
            programs.DISCRETIZATION, request, *_operands(paired, xp, shapes[0], a, dt, b, q)
        )
        is_found = True, bool(b.shape[-1]), bool(q.shape[-1])
    place = {"dtype": a.dtype, "device": backend.ops.device(a)}
    results = [
        backend.contiguous(xp.reshape(found.pop(0), shape))
        if is_there
        else xp.zeros(shape, **place)
        for is_there, shape in zip(is_found, shapes, strict=True)
    ]
    return Outcome(results, status)


def _gradients(
    paired: bool,
    backend: Backend,
    request: Request,
    wanted: Sequence[bool],
    outcome: Outcome,
    upstream: list[Array],
    *arrays: Array,
) -> list[Array | None] | None:
    xp, (_, dt, b, q), shape = backend.ops.xp, arrays, outcome.outputs[0].shape
    if 0 in shape or not (b.shape[-1] or q.shape[-1]):
        return None
    steps = 1 if paired else math.prod(dt.shape)
    given = [
        xp.reshape(x, (steps, -1, *x.shape[-2:])) if x.shape[-1] else None
        for x in (outcome.outputs[0], *upstream)
    ]
    call: Any = (
        programs.GRADIENTS,
        request.with_options(with_dt=wanted[1]),
        *_operands(paired, xp, shape, *arrays),
        *given,
    )
    # The library's own derivative is quicker than this on the portable engine, but cures nothing.
    if not (backend.runs_kernel(*call) or _may_cancel(paired, backend, arrays[0], dt)):
        return None
    found, gradients = backend.run(*call).outputs, []
    for x, is_found, is_wanted in zip(
        arrays, (True, wanted[1], b.shape[-1], q.shape[-1]), wanted, strict=True
    ):
        y = found.pop(0) if is_found else None
        if y is None or not is_wanted:
            gradients.append(xp.zeros_like(x) if is_wanted else None)
        elif x is dt:
            own = (*dt.shape, *[1] * (0 if paired else len(shape) - 2 - dt.ndim))
            gradients.append(xp.reshape(summed_to(xp, xp.reshape(y, shape[:-2]), own), dt.shape))
        else:
            gradients.append(summed_to(xp, xp.reshape(y, (*shape[:-2], *y.shape[-2:])), x.shape))
    return gradients


def _may_cancel(paired: bool, backend: Backend, a: Array, dt: Array) -> bool:
    if not backend.is_on_host(a):
        return False
    ops, xp = backend.ops, backend.ops.xp
    with ops.guard(a):
        norms = xp.abs(dt) * ops.norm(a) if paired else backend.outer(xp.abs(dt), ops.norm(a))
    return ops.read_any(norms > CANCELLING_NORM, False)


def _job(name: str, paired: bool) -> Job:
    gradients = partial(_gradients, paired)
    return Job(name, partial(_work, paired), partial(_shapes, paired), gradients=gradients)


DISCRETIZATION = _job("discretization", False)
PAIRED_DISCRETIZATION = _job("paired discretization", True)
