"""Lining up the systems and the steps of a discretisation, for its program."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from .._engines.request import Array, Job, Outcome, Request, Shape
from .._language.program import CANCELLING_NORM
from .._programs import discretization as programs
from .backend import Backend
from .many_times import at_times
from .shapes import batch_shape, summed_to


def _shapes(a: Shape, dt: Shape, b: Shape, q: Shape) -> list[Shape]:
    batch = batch_shape((*batch_shape(a, b), *a[-2:]), q)
    return [(*dt, *batch, *x[-2:]) for x in (a, b, q)]


def _operands(xp: Any, a: Array, dt: Array, b: Array, q: Array) -> list[Array | None]:
    """With the steps on one axis and the systems on another. One with no columns is None."""
    batch = _shapes(a.shape, dt.shape, b.shape, q.shape)[0][dt.ndim : -2]

    def by_system(x: Array) -> Array:
        x = x if math.prod(x.shape[:-2]) == 1 else xp.broadcast_to(x, (*batch, *x.shape[-2:]))
        return xp.reshape(x, (1, -1, *x.shape[-2:]))

    others = (by_system(x) if x.shape[-1] else None for x in (b, q))
    return [by_system(a), xp.reshape(dt, (-1, 1, 1, 1)), *others]


def _work(backend: Backend, request: Request, a: Array, dt: Array, b: Array, q: Array) -> Outcome:
    """The transition matrix and the two integrals. `b` and `q` may have no columns."""
    xp, shapes = backend.ops.xp, _shapes(a.shape, dt.shape, b.shape, q.shape)
    if 0 in shapes[0] or not (b.shape[-1] or q.shape[-1]):
        found, status = at_times(backend, request, xp.broadcast_to(a, shapes[0][dt.ndim :]), dt)
        is_found = True, False, False
    else:
        found, status = backend.run(programs.DISCRETIZATION, request, *_operands(xp, a, dt, b, q))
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
    steps = math.prod(dt.shape)
    given = [
        xp.reshape(x, (steps, -1, *x.shape[-2:])) if x.shape[-1] else None
        for x in (outcome.outputs[0], *upstream)
    ]
    call: Any = (
        programs.GRADIENTS,
        request.with_options(with_dt=wanted[1]),
        *_operands(xp, *arrays),
        *given,
    )
    # The library's own derivative is quicker than this on the portable engine, but cures nothing.
    if not (backend.runs_kernel(*call) or _may_cancel(backend, arrays[0], dt)):
        return None
    found, gradients = backend.run(*call).outputs, []
    for x, is_found, is_wanted in zip(
        arrays, (True, wanted[1], b.shape[-1], q.shape[-1]), wanted, strict=True
    ):
        y = found.pop(0) if is_found else None
        if y is None or not is_wanted:
            gradients.append(xp.zeros_like(x) if is_wanted else None)
        elif x is dt:
            gradients.append(xp.reshape(summed_to(xp, y, (steps, 1, 1, 1)), dt.shape))
        else:
            gradients.append(summed_to(xp, xp.reshape(y, (*shape[:-2], *y.shape[-2:])), x.shape))
    return gradients


def _may_cancel(backend: Backend, a: Array, dt: Array) -> bool:
    if not backend.is_on_host(a):
        return False
    ops, xp = backend.ops, backend.ops.xp
    return ops.read_any(backend.outer(xp.abs(dt), ops.norm(a)) > CANCELLING_NORM, False)


DISCRETIZATION = Job("discretization", _work, _shapes, gradients=_gradients)
