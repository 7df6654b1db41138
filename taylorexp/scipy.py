"""SciPy's own signatures, for NumPy arrays and SciPy's sparse matrices. Change only the import."""

from __future__ import annotations

import sys
import warnings
from typing import Any

import numpy as np

from ._api.action import expm_multiply as _expm_multiply
from ._api.condition import expm_cond as _expm_cond
from ._api.exponential import expm as _expm
from ._api.exponential import expm_frechet as _expm_frechet
from ._api.logarithms import logm as _logm
from ._api.logarithms import powm as _powm
from ._api.logarithms import sqrtm as _sqrtm
from ._api.related import cosm as _cosm
from ._api.related import sinm as _sinm
from ._api.sparse import multiply as _multiply_operator
from ._backends.numpy import NUMPY as _NUMPY
from ._engines.call import Call as _Call
from ._engines.request import Request as _Request
from ._engines.running import run_on_numpy as _run_on_numpy
from ._language.status import Status as _Status
from ._programs.logarithm import LOGARITHM as _LOGARITHM
from ._programs.root import SQUARE_ROOT as _SQUARE_ROOT
from ._sparse import scipy_sparse as _scipy_sparse
from ._sparse.linear_maps import FalseBoundError as _FalseBoundError

__all__ = [
    "cosm",
    "expm",
    "expm_cond",
    "expm_frechet",
    "expm_multiply",
    "fractional_matrix_power",
    "logm",
    "sinm",
    "sqrtm",
]


def expm(A: Any) -> Any:
    """For `scipy.linalg.expm` and `scipy.sparse.linalg.expm`. Sparse input gives a sparse result.

    >>> expm(0)
    array([[1.]])
    """
    if type(A) is not np.ndarray and _is_sparse(A):
        _check_square(A.shape)
        return _scipy_sparse.block_by_block(expm, A)
    return _expm(_matrices(A))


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


def logm(A: Any, disp: Any = None) -> Any:
    """For `scipy.linalg.logm`: the principal value, complex if need be, in double precision."""
    a = _in_double(_matrices(A))
    result = _principal(_logm, _LOGARITHM, a)
    return result if _displays(disp) else (result, _norm(_expm(result) - a, 1) / _norm(a, 1))


def sqrtm(A: Any, disp: Any = None, blocksize: Any = None) -> Any:
    """For `scipy.linalg.sqrtm`: the principal value, complex if need be."""
    result = _principal(_sqrtm, _SQUARE_ROOT, a := _matrices(A))
    return (
        result
        if _displays(disp)
        else (result, _norm(result @ result - a, "fro") ** 2 / _norm(a, "fro"))
    )


def fractional_matrix_power(A: Any, t: float) -> Any:
    """For `scipy.linalg.fractional_matrix_power`: the principal value, complex if need be."""
    a = _square(_array(A))
    if t == int(t):
        return _powm(a, t)
    return _principal(lambda x: _powm(x, t), _LOGARITHM, _in_double(a), False)


def _principal(function: Any, program: Any, a: np.ndarray, is_that: bool = True) -> Any:
    """A real matrix that the program leaves in doubt may have a complex value."""
    if np.iscomplexobj(a):
        return function(a)
    working = _NUMPY.cast(a, _NUMPY.working_dtype(_NUMPY.result_dtype([a])))
    (result,), statuses = _run_on_numpy(_Call(program, _Request()), [working])
    if statuses is None or statuses.max() < _Status.CANCELLED:
        return result if is_that and statuses is None and working is a else function(a)
    result = function(a.astype(np.result_type(a, "F")))
    noise = np.finfo(a.dtype).eps ** 0.5 * np.abs(result).max((-2, -1), keepdims=True)
    return result if (np.abs(result.imag) > noise).any() else result.real.copy()


def _displays(disp: Any) -> bool:
    if disp is not None:
        message = "The `disp` argument is deprecated and will be removed in SciPy 1.18.0."
        warnings.warn(message, DeprecationWarning, stacklevel=3)
    return disp is None or bool(disp)


def _norm(a: np.ndarray, kind: Any) -> Any:
    return np.linalg.norm(a, kind, (-2, -1))


def _matrices(x: Any) -> np.ndarray:
    a = _array(x)
    return _square(a.reshape(1, 1) if a.ndim < 2 and a.size == 1 else a)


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
