"""exp(tA) B from nothing but products with A."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._engines.backend import Backend
from ..._engines.choice import SparseEngine
from ..._engines.linear_maps import FalseBoundError, LinearMap, folded, unfolded
from ..._engines.request import Array, Request
from ..._engines.rules import norm_limit
from ..series import read_times
from .gradient import gradients
from .kinds import kind_of
from .march import evolve


def sparse_action(
    backend: Backend, a: LinearMap, b: Array, t: Array, request: Request
) -> tuple[Array, Array]:
    """With the times, of one axis, on a new first axis; and where the input was valid."""
    ops, xp = a.ops, a.ops.xp
    kind = kind_of(a, ops.precision(b), SparseEngine(request, backend.memory_of(b)))
    times, max_norm = read_times(backend.ops, t), request.max_norm
    usable = np.isfinite(times) & (not math.isnan(kind.norm))
    if max_norm is not None:
        usable &= np.abs(times) * kind.norm <= norm_limit(max_norm, 64, kind.precision)
    times[~usable] = np.nan

    def backward(result: Array, upstream: Array, wanted: Any, _: Array, b: Array, *__: Any) -> Any:
        with ops.guard(b), np.errstate(all="ignore"):
            return gradients(kind, b, times, result, upstream, wanted)

    columns = folded(xp, b)
    try:
        result = backend.with_gradients(
            lambda _, b, *__: evolve(kind, b, times, b.dtype), backward, t, columns, *a.parameters
        )
    except FalseBoundError:
        result, usable = t[:, None, None] * columns, np.zeros_like(usable)
    valid = xp.reshape(xp.asarray(usable, device=ops.device(b)), (-1, *[1] * b.ndim))
    valid = valid & (xp.all(xp.isfinite(b)) if b.ndim == 1 else ops.all_finite(b))
    return unfolded(xp, result, tuple(b.shape)), valid
