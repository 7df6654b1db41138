"""When a sparse matrix or an operator takes another method than the series."""

from __future__ import annotations

from importlib.util import find_spec
from typing import Any

import numpy as np

from .._drivers.backend import Backend
from .._engines.portable.numpy import in_numpy
from .._engines.request import Array, Request
from .analysis import Analysis
from .krylov import krylov
from .linear_maps import SparseMatrix
from .time_stepping import MOST_PRODUCTS, products_needed

# Under so many products the series is done before another method has been chosen.
_FEW_PRODUCTS = 20_000


def other_way(
    backend: Backend,
    request: Request,
    analysis: Analysis,
    b: Array,
    t: Array,
    times: np.ndarray,
    source: Any,
    mass: Any,
) -> Array | None:
    """Return the result for the columns `b`, or None for the series. Only that has gradients."""
    a, xp, times = analysis.a, analysis.a.ops.xp, np.nan_to_num(times)
    arrays = [
        t,
        b,
        *a.parameters,
        *([] if source is None else [source]),
        *(mass.parameters if mass else []),
    ]
    if not isinstance(a, SparseMatrix):
        if request.max_norm is not None:
            return None
        reason = "an operator without max_norm, a bound on the 1-norm of every tA,"
        return _without_gradients(backend, lambda b: krylov(a, b, times), reason, arrays)
    is_served, is_plain = a.ops.on_host and find_spec("scipy"), source is None and mass is None
    products = None
    if is_plain:
        least = _FEW_PRODUCTS if all(map(backend.is_unwatched, arrays)) else MOST_PRODUCTS
        if not is_served or (products := products_needed(analysis, b, times, least)) <= least:
            return None
    elif not is_served:
        raise TypeError("a sparse matrix takes source and mass only on the CPU, and with SciPy")
    from .stiff.problem import Problem, compressed_rows

    def dense(x: Array) -> np.ndarray:
        x = in_numpy(backend.plain(x))
        return x.astype(np.result_type(x, float))

    def sparse(x: Any) -> Any:
        indices = (in_numpy(y).copy() for y in (x.columns, x.starts))
        return compressed_rows(dense(x.values), *indices)

    given, pushes = dense(b), source if source is None else dense(source)
    if not (
        analysis.norm < np.inf and np.isfinite(given + (0 if pushes is None else pushes)).all()
    ):
        return None if is_plain else t[:, None, None] * b * np.nan
    inertia, times = (
        mass and sparse(mass).astype(given.dtype),
        times.astype(np.result_type(times, float)),
    )
    if not (
        solver := Problem(sparse(a), given, times, request, pushes, inertia, products).solver()
    ):
        return None
    reason = "a sparse problem that is stiff, or has a source or a mass,"
    return _without_gradients(
        backend, lambda b: xp.asarray(solver(), dtype=b.dtype), reason, arrays
    )


def _without_gradients(backend: Backend, value: Any, what: str, arrays: list[Array]) -> Array:
    def refuse(*_: Any) -> None:
        raise RuntimeError(f"expm_multiply of {what} has no gradient; a dense matrix has one")

    return backend.with_gradients(lambda _, b, *__: value(b), refuse, *arrays)
