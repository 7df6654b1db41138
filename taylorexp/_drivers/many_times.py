"""exp(tA) at many times.

Each time is an anchor, on a grid, and a short step from it. The step's exponential is a weighted
sum of powers that all times share, which takes about 20 n² operations where `expm` takes 6 n³.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from .._engines.portable.operations import Operations
from .._engines.request import Array, Job, Outcome, Request, UnreadableError
from .._language.status import union
from .._programs.exponential import EXPONENTIAL
from .._schemes.ladder import longest_walk
from . import series
from .backend import Backend
from .shapes import paired_shape

# The norm of a step. Terms cancel in a longer one, unless they are all of one sign.
_STEP, _POSITIVE_STEP = 1.0, 8.0
# In multiplications: the least work worth sharing, and what one array operation costs anyway.
_LEAST_WORK, _OPERATION = 4e7, 3e4
# The result is made in pieces that stay in the cache, and so is allocated once.
_PIECE_ENTRIES = 2**16


def at_times(backend: Backend, request: Request, a: Array, t: Array) -> Outcome:
    """The axes of `t` go first."""
    n, may_share = a.shape[-1], t.ndim and request == Request(engine=request.engine)
    is_deferred = may_share and backend.defers_to_host(a)
    may_share = may_share and (is_deferred or not backend.is_on_device(a)) and n > 4
    if may_share and math.prod(t.shape) * math.prod(a.shape) * n * 6 > _LEAST_WORK:
        if is_deferred:
            return backend.perform(AT_TIMES, request, a, t)
        with suppress(UnreadableError), backend.ops.guard(a):
            xp = backend.ops.xp
            if found := _shared(backend, request, a, xp.reshape(t, (-1,))):
                return Outcome([xp.reshape(found.outputs[0], (*t.shape, *a.shape))], found.status)
    values, status = backend.compute(EXPONENTIAL, request, backend.outer(t, a))
    # Over `max_norm`, the NaN is the promised answer.
    if not status and request.max_norm is None:
        status = backend.overflow_in_outer(t, a)
    return Outcome(values, status)


AT_TIMES = Job("at times", at_times, lambda a, t: [(*t, *a)], adapts=True)


def at_own_times(backend: Backend, request: Request, a: Array, t: Array) -> Outcome:
    """`t` broadcasts against the batch axes of `a`."""
    paired_shape(a.shape, t.shape)
    (product,), overflow = backend.paired(t, a)
    values, status = backend.compute(EXPONENTIAL, request, product)
    return Outcome(values, overflow if not status and request.max_norm is None else status)


def _shared(backend: Backend, request: Request, a: Array, t: Array) -> Outcome | None:
    """None where the plain stack is cheaper, as it is where the times are few for their range."""
    ops, xp, n = backend.ops_for(a, t), backend.ops.xp, a.shape[-1]
    times, stack = series.read_times(ops, t), xp.reshape(a, (-1, n, n))
    shift = _shift_to_positive(ops, stack, times)
    shifted = stack if shift is None else stack - shift * ops.identity(stack)
    norm = ops.read(xp.max(ops.norm(ops.constant(shifted))))
    farthest = float(np.abs(times).max())
    # A shift is at most as long as a step, so that its factor cannot overflow.
    norm = max(norm, abs(shift or 0.0))
    if not (2.0**-60 < norm * farthest < 2.0**20 and 2.0**-60 < norm < 2.0**60):
        return None

    # With anchors it is a power of two, so that they and the fractions of a step are exact.
    step_norm = _POSITIVE_STEP if shift is not None else _STEP / (1.5 if times.imag.any() else 1)
    unit = min(2.0 ** math.floor(math.log2(step_norm / norm)), 1.01 * farthest)
    grid = np.trunc(times.real / unit)
    grid = grid + 1j * np.trunc(times.imag / unit) if times.imag.any() else grid
    anchors, which, counts = np.unique(grid, return_inverse=True, return_counts=True)
    degree = math.ceil(ops.precision(a).bits / 3 + 4.5 * unit * norm)

    product = stack.shape[0] * n**3
    shared = (degree + (6 + np.minimum(counts, degree)[anchors != 0]).sum()) * product
    # One large product runs at twice the rate of many small ones.
    shared += (
        len(times) * degree * product / (2 * n) + (6 * degree + 12 * len(anchors)) * _OPERATION
    )
    if 1.5 * shared > 6 * len(times) * product:
        return None

    powers = _powers(ops, shifted * unit, degree)
    fractions = t / unit - backend.from_numbers(grid, t) if anchors.any() else t / unit
    weights = series.powers(ops, fractions, powers.shape[0])
    weights = weights if shift is None else weights * xp.exp((shift * unit) * fractions)
    weights = xp.matrix_transpose(weights)
    if not anchors.any():
        return Outcome([xp.tensordot(weights, powers, axes=1)])

    at = backend.from_numbers(anchors * unit, t)
    (starts,), status = backend.compute(EXPONENTIAL, request, at[:, None, None, None] * stack)
    order = xp.asarray(np.argsort(which, kind="stable"), device=ops.device(a))
    weights, ends = xp.take(weights, order, axis=0), np.cumsum(counts).tolist()
    length, overflows = max(1, _PIECE_ENTRIES // math.prod(stack.shape)), [status]

    def pieces() -> Iterator[Array]:
        for anchor, start, first, last in zip(
            anchors, ops.unstack(starts), [0, *ends], ends, strict=False
        ):
            is_many = last - first > powers.shape[0]
            basis = start @ powers if anchor and is_many else powers
            for k in range(first, last, length):
                piece = xp.tensordot(weights[k : min(k + length, last), ...], basis, axes=1)
                piece = start @ piece if anchor and not is_many else piece
                overflows.append(ops.overflow(piece, None))
                yield piece

    return Outcome([ops.assemble(pieces(), order)], union(overflows))


def _shift_to_positive(ops: Operations, stack: Array, times: np.ndarray) -> float | None:
    """The multiple of I to take out so that no entry of tA is negative, if there is one."""
    if ops.is_complex(stack) or times.min() < 0:
        return None
    if not ops.read(ops.xp.min(ops.min_off_diagonal(ops.constant(stack)))) >= 0:
        return None
    return ops.read(ops.xp.min(ops.diagonal(ops.constant(stack))))


def _powers(ops: Operations, x: Array, degree: int) -> Array:
    """x^k / k! along a new first axis, until every entry, however far, has converged."""

    def following(term: Array, k: int) -> Array:
        return (x @ term) * (1 / k)

    first = ops.xp.broadcast_to(ops.identity(x), x.shape)
    found = list(
        series.terms(ops, first, following, degree + longest_walk(x.shape[-1], False), True)
    )
    if ops.traces_derivatives:
        # A derivative reaches twice as far.
        most = min(2 * len(found), degree + longest_walk(x.shape[-1], True))
        while len(found) <= most:
            found.append(following(found[-1], len(found)))
    return ops.xp.stack(found)
