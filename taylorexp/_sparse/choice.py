"""When a sparse matrix or an operator takes another method than the series."""

from __future__ import annotations

from importlib.util import find_spec
from typing import Any

import numpy as np

from .._drivers.backend import Backend
from .._drivers.forcing import FORCED
from .._engines.choice import engine_for
from .._engines.portable.numpy import in_numpy
from .._engines.request import Array, Request
from .analysis import Analysis
from .krylov import BASIS, krylov
from .linear_maps import LinearMap, SparseMatrix
from .time_stepping import LARGEST_DENSE, MOST_PRODUCTS, TooMuchWorkError, products_needed

# Under so many products the series is done before another method has been chosen.
_FEW_PRODUCTS = 20_000
# At more times than this, the series' promise of little memory comes first.
_FEW_TIMES = 100
# Up to this size Arnoldi's basis would be as large as the dense matrix.
_LARGEST_SMALL = BASIS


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
    is_plain, n = source is None and mass is None, b.shape[0]

    def by_dense_method(b: Array) -> Array:
        matrix = _as_dense(a, b)
        pushes = b[:, :0] if source is None else source
        inertia = matrix[:, :0] if mass is None else _as_dense(mass, b)
        given = matrix, b, backend.cast(t, b.dtype), pushes, inertia
        return backend.perform(FORCED, Request(), *map(backend.ops.constant, given)).outputs[0]

    def by_products(b: Array) -> Array:
        try:
            return by_dense_method(b) if n <= _LARGEST_SMALL else krylov(a, b, times)
        except TooMuchWorkError:
            if n > LARGEST_DENSE:
                raise
            return by_dense_method(b)

    if not isinstance(a, SparseMatrix) and request.max_norm is None:
        reason = "an operator without max_norm, a bound on the 1-norm of every tA,"
        return _without_gradients(backend, by_products, reason, arrays)
    has_scipy = isinstance(a, SparseMatrix) and a.ops.on_host and find_spec("scipy")
    products, reason = None, "a sparse problem that is stiff, or has a source or a mass,"
    if is_plain:
        is_free = has_scipy and all(map(backend.is_unwatched, arrays))
        least = _FEW_PRODUCTS if is_free else MOST_PRODUCTS
        if not (has_scipy or n <= LARGEST_DENSE):
            return None
        # The series is right only in norm, and the dense method is cheap at this size.
        is_small = is_free and n <= _LARGEST_SMALL and len(times) <= _FEW_TIMES
        is_small = is_small and request == Request() and engine_for("auto") == "auto"
        if not is_small and (products := products_needed(analysis, b, times, least)) <= least:
            return None
    if not has_scipy:
        if n <= LARGEST_DENSE:
            return _without_gradients(backend, by_dense_method, reason, arrays)
        raise TypeError(
            f"a sparse matrix of over {LARGEST_DENSE:,} rows takes source and mass only on the "
            "CPU, and with SciPy"
        )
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
    if not (solver := Problem(sparse(a), given, times, request, pushes, inertia).solver(products)):
        return None
    return _without_gradients(
        backend, lambda b: xp.asarray(solver(), dtype=b.dtype), reason, arrays
    )


def _as_dense(a: LinearMap, b: Array) -> Array:
    """By its products with the columns of I. An operator takes only arrays of b's shape."""
    xp, (n, m), place = a.ops.xp, b.shape, {"dtype": b.dtype, "device": a.ops.device(b)}
    m = n if isinstance(a, SparseMatrix) else m
    parts = [a.unchecked_product(xp.eye(n, m, k=-k, **place)) for k in range(0, n, m)]
    return xp.concat(parts, axis=1)[:, :n] + a.offset * xp.eye(n, **place)


def _without_gradients(backend: Backend, value: Any, what: str, arrays: list[Array]) -> Array:
    def refuse(*_: Any) -> None:
        raise RuntimeError(f"expm_multiply of {what} has no gradient; a dense matrix has one")

    return backend.with_gradients(lambda _, b, *__: value(b), refuse, *arrays)
