"""The entry point: exp(tA) B from nothing but products with A, with its checks and gradient."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._drivers.backend import Backend
from .._drivers.series import read_times
from .._engines.request import Array, Request, norm_limit
from .._warning import warn
from .analysis import analyse
from .choice import other_way
from .engine import SparseEngine
from .gradient import gradients
from .linear_maps import FalseBoundError, LinearMap, SparseMatrix, from_columns, to_columns
from .time_stepping import evolve


def sparse_action(
    backend: Backend,
    a: LinearMap,
    b: Array,
    t: Array,
    request: Request,
    forcing: Any = (None, None),
) -> tuple[Array, Array]:
    """Return exp(tA) b for each time in the 1-D `t`, and a mask of the valid results.

    The times are on a new first axis. A result is invalid if its input is not finite, or if ‖tA‖₁
    is over `max_norm`. The `forcing` is a source and a mass, each of which may be None.
    """
    ops, xp = a.ops, a.ops.xp
    analysis = analyse(a, ops.precision(b), SparseEngine(request, backend.memory_of(b)))
    times, max_norm = read_times(backend.ops, t), request.max_norm
    usable = np.isfinite(times) & (not math.isnan(analysis.norm))
    if max_norm is not None:
        # Allow for the rounding of 64 terms (heuristic) before counting the longest column.
        norms, terms = np.abs(times) * analysis.norm, 64
        if (
            isinstance(a, SparseMatrix)
            and (norms > norm_limit(max_norm, 64, analysis.precision)).any()
        ):
            terms = max(terms, a.longest_column())  # the rounding of a sum grows with its terms
        usable &= norms <= norm_limit(max_norm, terms, analysis.precision)
    times[~usable] = np.nan

    def backward(result: Array, upstream: Array, wanted: Any, *arrays: Array) -> Any:
        with ops.guard(b), np.errstate(all="ignore"):
            try:
                return gradients(analysis, arrays[1], times, result, upstream, wanted)
            except FalseBoundError as error:
                _warn_of(error, "gradient")
                return [x * math.nan for x in arrays]

    columns = to_columns(xp, b)
    try:
        result = other_way(backend, request, analysis, columns, t, times, *forcing)
        result = (
            result
            if result is not None
            else backend.with_gradients(
                lambda _, b, *__: evolve(analysis, b, times, b.dtype),
                backward,
                t,
                columns,
                *a.parameters,
            )
        )
    except FalseBoundError as error:
        if a.is_estimated and error.norm < math.inf:
            raise
        _warn_of(error, "result")
        result, usable = t[:, None, None] * columns, np.zeros_like(usable)
    valid = xp.reshape(xp.asarray(usable, device=ops.device(b)), (-1, *[1] * b.ndim))
    given = b if forcing[0] is None else b + 0 * from_columns(xp, forcing[0], tuple(b.shape))
    valid = valid & (xp.all(xp.isfinite(given)) if b.ndim == 1 else ops.all_finite(given))
    return from_columns(xp, result, tuple(b.shape)), valid


def _warn_of(error: FalseBoundError, what: str) -> None:
    """Warn that `max_norm` was false, unless the operator gave NaN, as a matrix silently may."""
    if not math.isnan(error.norm):
        warn(
            f"max_norm is no bound on the 1-norm of every tA, so the {what} is NaN: a product "
            f"shows that the operator's is at least {error.norm:.3g}"
        )
