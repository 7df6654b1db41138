"""SciPy's own signatures, for NumPy arrays and SciPy's sparse matrices. Change only the import."""

from __future__ import annotations

import sys
import warnings
from typing import Any

import numpy as np

from . import cosm as _cosm
from . import expm as _expm
from . import expm_cond as _expm_cond
from . import expm_frechet as _expm_frechet
from . import expm_multiply as _expm_multiply
from . import sinm as _sinm
from ._api.sparse import multiply as _multiply_operator
from ._backends import scipy_sparse as _scipy_sparse
from ._machine.request import Request as _Request
from ._sparse.linear_maps import FalseBoundError as _FalseBoundError

__all__ = ["cosm", "expm", "expm_cond", "expm_frechet", "expm_multiply", "sinm"]


def expm(A: Any) -> Any:
    """For `scipy.linalg.expm` and `scipy.sparse.linalg.expm`. Sparse input gives a sparse result.

    >>> expm(0)
    array([[1.]])
    """
    if type(A) is not np.ndarray and _is_sparse(A):
        _check_square(A.shape)
        return _scipy_sparse.block_by_block(expm, A)
    a = _array(A)
    return _expm(_square(a.reshape(1, 1) if a.ndim < 2 and a.size == 1 else a))


def expm_frechet(
    A: Any, E: Any, method: str | None = None, compute_expm: bool = True, check_finite: bool = True
) -> Any:
    """For `scipy.linalg.expm_frechet`, in double precision. Both of its methods are one here."""
    if method not in (None, "SPS", "blockEnlarge"):
        raise ValueError(f"method must be 'SPS' or 'blockEnlarge', got {method!r}")
    a, e = (_in_double(_square(_array(x, check_finite))) for x in (A, E))
    value, derivative = _expm_frechet(a, e)
    return (value, derivative) if compute_expm else derivative


def expm_cond(A: Any, check_finite: bool = True) -> Any:
    """For `scipy.linalg.expm_cond`. Past n = 12 it is an estimate, as `taylorexp.expm_cond` is."""
    return _expm_cond(_in_double(_square(_array(A, check_finite))))[()]


def cosm(A: Any) -> Any:
    """For `scipy.linalg.cosm`."""
    return _cosm(_square(_array(A)))


def sinm(A: Any) -> Any:
    """For `scipy.linalg.sinm`."""
    return _sinm(_square(_array(A)))


def expm_multiply(
    A: Any,
    B: Any,
    start: Any = None,
    stop: Any = None,
    num: int | None = None,
    endpoint: bool | None = None,
    traceA: Any = None,
) -> Any:
    """For `scipy.sparse.linalg.expm_multiply`. A `LinearOperator` needs its adjoint, as there."""
    b, t = _array(B.toarray() if _is_sparse(B) else B), 1.0
    if any(x is not None for x in (start, stop, num, endpoint)):
        t = np.linspace(start, stop, 50 if num is None else num, endpoint in (None, True)).tolist()
        b = _in_double(b)
    if b.ndim not in (1, 2):
        raise ValueError(f"B must be a vector or a matrix, got shape {b.shape}")
    if hasattr(A, "matvec"):
        result = _of_operator(A, _in_double(b), t, traceA)
    else:
        a = A if _is_sparse(A) else _array(A)
        _check_square(a.shape)
        a = a.copy().astype(_dtype(a)) if a.dtype.char in "gG" else a
        result = _expm_multiply(a, _in_double(b) if a.dtype.kind in "biu" else b, t=t)
    return type(B)(result) if _is_sparse(B) and result.ndim == b.ndim else result


def _of_operator(a: Any, b: np.ndarray, t: Any, trace: Any) -> np.ndarray:
    _check_square(a.shape)
    if trace is None:
        message = "Trace of LinearOperator not available. Give traceA, and it takes fewer products."
        warnings.warn(message, stacklevel=3)
    mean = np.asarray(0 if trace is None else trace).astype(complex).item() / max(a.shape[0], 1)
    mean = mean if mean.imag else mean.real
    shifted, norm = _scipy_sparse.less_identity(a, mean, np.result_type(_dtype(a), mean))
    farthest = float(np.abs(t).max(initial=0))
    # The estimate is from below, and may even be 0. Each try at least doubles it.
    while True:
        request = _Request(max_norm=1.05 * norm * farthest)
        try:
            return _multiply_operator(shifted, b, t, request, mean)
        except _FalseBoundError as error:
            norm = 2 * max(norm, error.norm)


def _is_sparse(x: Any) -> bool:
    return (sparse := sys.modules.get("scipy.sparse")) is not None and sparse.issparse(x)


def _dtype(x: Any) -> Any:
    """The one that SciPy works in."""
    return {"e": "f", "f": "f", "F": "F", "D": "D", "G": "D"}.get(np.dtype(x.dtype).char, "d")


def _array(x: Any, check_finite: bool = False) -> np.ndarray:
    a = np.asarray_chkfinite(x) if check_finite else np.asarray(x)
    return a if a.dtype.char in "fdFD" else a.astype(_dtype(a))


def _in_double(a: np.ndarray) -> np.ndarray:
    return a.astype(np.result_type(a, float), copy=False)


def _square(a: np.ndarray) -> np.ndarray:
    _check_square(a.shape[-2:])
    return a


def _check_square(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise np.linalg.LinAlgError(f"expected a square matrix, got shape {shape}")
