"""Powers and logarithms of Hermitian matrices, from their eigenvectors."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

import numpy as np

from ..._language.status import Status


def adjoint(x: np.ndarray) -> np.ndarray:
    return x.conj().swapaxes(-1, -2)


def is_evenly_scaled(a: np.ndarray) -> np.ndarray:
    """Otherwise the entries settle the small eigenvalues better than `eigh` finds them."""
    diagonal = np.abs(np.diagonal(a, 0, -2, -1))
    return diagonal.max(-1) <= 100 * diagonal.min(-1)


def eigenpairs(a: np.ndarray, roundoff: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Of one matrix; and the size under which an eigenvalue may be rounding errors alone."""
    diagonal, noise = np.diagonal(a).real, 4 * math.sqrt(len(a)) * roundoff
    if np.count_nonzero(a) == np.count_nonzero(diagonal):
        return diagonal, np.eye(len(a), dtype=a.dtype), 0.0
    if diagonal.min() > 0 and not is_evenly_scaled(a):
        order, scales = np.argsort(-diagonal), np.sqrt(diagonal)
        with suppress(np.linalg.LinAlgError):
            if np.linalg.eigvalsh(a / scales / scales[:, None])[0] > 4 * noise:
                # The SVD of a factor whose columns decrease keeps the small values' digits.
                factor = np.linalg.cholesky(a[np.ix_(order, order)])
                _, values, vectors = np.linalg.svd(adjoint(factor))
                return values**2, adjoint(vectors)[np.argsort(order)], 0.0
    values, vectors = np.linalg.eigh(a)
    return values, vectors, noise * np.abs(values).max()


def _by_eigenvectors(values: np.ndarray, vectors: np.ndarray, e: Any, p: float | None) -> Any:
    """A^p, or log A if `p` is None, and any derivative along E. Negative values come complex."""
    f = np.log(values) if p is None else np.where(values == 0, 0, values**p)
    x = (vectors * f) @ adjoint(vectors)
    x = x if f.imag.any() else 0.5 * (x + adjoint(x))
    if e is None:
        return [x]
    inner = (adjoint(vectors) @ e @ vectors) * divided_differences(values, f, p)
    return [x, vectors @ inner @ adjoint(vectors)]


def divided_differences(values: np.ndarray, f: np.ndarray, p: float | None) -> np.ndarray:
    """(f(y) − f(x)) / (y − x) for each pair of eigenvalues, which may be complex."""
    x, y, fx, fy = values[:, None], values, f[:, None], f
    # For close values on one side of the cut, f(y) − f(x) would cancel.
    is_near = (abs(y - x) < 0.5 * abs(x)) & ((x.real > 0) | ((x.imag < 0) == (y.imag < 0)))
    log_ratio = 2 * np.arctanh((y - x) / (y + x))
    near = log_ratio if p is None else np.expm1(p * log_ratio) * fx
    found = np.where(
        x == y, (1 if p is None else p * fx) / x, np.where(is_near, near, fy - fx) / (y - x)
    )
    # Within a null space the slope is infinite, or zero. Directions that keep the rank have none.
    return np.where((x == 0) & (y == 0), 0, found)


def function_of(a: np.ndarray, e: Any, p: float | None, roundoff: float) -> tuple[Any, int] | None:
    """The outputs or None, and its status. None at all for a real half turn."""
    values, vectors, noise = eigenpairs(a, roundoff)
    is_small, needs_inverse = np.abs(values) <= noise, p is None or p < 0
    if needs_inverse and (values[is_small] <= 0).any():
        return None, Status.SINGULAR
    values = np.where(is_small & (not needs_inverse), 0, values)
    if values.min() < 0:
        if not np.iscomplexobj(a):
            return (None, Status.NEGATIVE_EIGENVALUE) if (values < 0).sum() % 2 else None
        values = values.astype(complex)
    outputs = _by_eigenvectors(values, vectors, e, p)
    return outputs, Status.NEAR_SINGULAR if needs_inverse and is_small.any() else Status.OK
