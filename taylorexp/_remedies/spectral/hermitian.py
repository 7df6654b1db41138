"""Powers and logarithms of Hermitian matrices, from their eigenvectors."""

from __future__ import annotations

import math
from collections.abc import Callable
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


def by_eigenvectors(
    values: np.ndarray, vectors: np.ndarray, e: Any, p: float | None, matmul: Callable[..., Any]
) -> list[np.ndarray]:
    """A^p, or log A if `p` is None, and any derivative along E. Negative values come complex."""
    f = np.log(values) if p is None else np.where(values == 0, 0, values**p)
    x = matmul(vectors * f[..., None, :], adjoint(vectors))
    is_hermitian = (f.imag == 0).all(-1)[..., None, None]
    x = (
        np.where(is_hermitian, 0.5 * (x + adjoint(x)), x)
        if np.iscomplexobj(f)
        else 0.5 * (x + adjoint(x))
    )
    if e is None:
        return [x]
    inner = matmul(matmul(adjoint(vectors), e), vectors) * _divided_differences(values, f, p)
    return [x, matmul(matmul(vectors, inner), adjoint(vectors))]


def _divided_differences(values: np.ndarray, f: np.ndarray, p: float | None) -> np.ndarray:
    x, y, fx, fy = values[..., :, None], values[..., None, :], f[..., :, None], f[..., None, :]
    change = ((y - x) / x).real
    # For close values, f(y) − f(x) would cancel.
    near = np.log1p(change) if p is None else np.expm1(p * np.log1p(change)) * fx
    near = np.where(change == 0, 1 if p is None else p * fx, near / change) / x
    found = np.where(np.abs(change) < 0.5, near, (fy - fx) / (y - x))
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
    outputs = by_eigenvectors(values, vectors, e, p, np.matmul)
    return outputs, Status.NEAR_SINGULAR if needs_inverse and is_small.any() else Status.OK
