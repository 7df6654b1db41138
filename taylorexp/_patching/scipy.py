"""Which calls of SciPy's functions taylorexp takes. A function here returns None to decline."""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from numbers import Real
from types import ModuleType
from typing import Any

import numpy as np
import scipy

from .. import scipy as ours
from .._api.logarithms import powm
from .._api.operands import apply
from .._engines.call import Call
from .._engines.request import Request
from .._engines.running import run_on_numpy
from .._language.program import Program
from .._programs.logarithm import LOGARITHM
from .._programs.root import SQUARE_ROOT
from .._warning import raising_warnings
from .replacement import Replacement
from .swap import Swap, replacement_for

# The characters of dtypes. With any other, SciPy's result has another dtype or precision than ours.
_DOUBLE = "dD" + np.typecodes["AllInteger"]
_SINGLE_OR_DOUBLE = "fF" + _DOUBLE
# Before 1.16, only `expm` takes a stack.
_TAKES_STACKS = np.lib.NumpyVersion(scipy.__version__) >= "1.16.0"
# Past this size, our `expm_cond` is an estimate.
_EXACT_CONDITION = 12
# Our sparse `expm` makes each connected block dense. Past this size, SciPy's can be the quicker.
_LARGEST_SPARSE = 512
# Past this size, a root or logarithm that fails would waste more time than the others gain.
_LARGEST_ROOT = 32


def _matrices(x: Any, dtypes: str, stacks: bool = _TAKES_STACKS) -> np.ndarray | None:
    """`x` as finite square matrices of 2 × 2 or more with one of the `dtypes`, or else None."""
    if type(x) not in (np.ndarray, list, tuple):
        return None
    a = np.asarray(x)
    is_shaped = (a.ndim == 2 or (stacks and a.ndim > 2)) and a.shape[-1] == a.shape[-2] > 1
    return a if is_shaped and _is_finite(a, dtypes) else None


def _is_finite(a: np.ndarray, dtypes: str) -> bool:
    """Whether `a` has one of the `dtypes`, some entries, and no NaN or infinity."""
    is_typed = a.dtype.char in dtypes and a.dtype.isnative
    return is_typed and 0 < a.size == np.count_nonzero(np.isfinite(a))


def _principal(program: Program, a: np.ndarray) -> np.ndarray | None:
    """The root or the logarithm, unless `a` needs a Schur form, where SciPy is the quicker.

    SciPy also has rules of its own for a singular matrix and for the negative axis.
    """
    a = a if a.dtype.kind in "fc" else a.astype(float)
    if a.shape[-1] > _LARGEST_ROOT:
        return apply(program, Request(), a) if _is_positive_definite(a) else None
    if a.dtype.kind == "f":
        (x,), statuses = run_on_numpy(Call(program, Request()), [a])
        return x if statuses is None else None
    ((x, y),), statuses = run_on_numpy(Call(program, Request()), [np.stack([a, a.conj()])])
    # f(Ā) is the conjugate of f(A), unless an eigenvalue is on the negative axis.
    noise = np.finfo(a.dtype).eps ** 0.5 * np.abs(x).max((-2, -1), keepdims=True)
    return x.copy() if statuses is None and (np.abs(x - y.conj()) <= noise).all() else None


def _is_positive_definite(a: np.ndarray) -> bool:
    """And Hermitian to within rounding, at each row's own scale."""
    with suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(a)
        roots = np.sqrt(np.abs(a.diagonal(0, -2, -1)))
        noise = 8 * np.finfo(a.dtype).eps * roots[..., None] * roots[..., None, :]
        return bool((np.abs(a - a.conj().swapaxes(-1, -2)) <= noise).all())
    return False


def expm(A: Any) -> Any:
    return None if (a := _matrices(A, _SINGLE_OR_DOUBLE, True)) is None else ours.expm(a)


def cosm(A: Any) -> Any:
    return None if (a := _matrices(A, _SINGLE_OR_DOUBLE)) is None else ours.cosm(a)


def sinm(A: Any) -> Any:
    return None if (a := _matrices(A, _SINGLE_OR_DOUBLE)) is None else ours.sinm(a)


def logm(A: Any) -> Any:
    return None if (a := _matrices(A, _DOUBLE)) is None else _principal(LOGARITHM, a)


def sqrtm(A: Any) -> Any:
    # Before 1.16, single precision gives a result in double.
    a = _matrices(A, _SINGLE_OR_DOUBLE if _TAKES_STACKS else _DOUBLE)
    return None if a is None else _principal(SQUARE_ROOT, a)


def fractional_matrix_power(A: Any, t: Any) -> Any:
    if (a := _matrices(A, _DOUBLE)) is None or not isinstance(t, float) or t.is_integer():
        return None
    # With complex eigenvalues, SciPy gives a real matrix's real power a complex dtype.
    if np.isrealobj(a) and np.iscomplexobj(np.linalg.eigvals(a)):
        return None
    return None if _principal(LOGARITHM, a) is None else powm(a, t)


def expm_frechet(
    A: Any, E: Any, method: str | None = None, compute_expm: bool = True, check_finite: bool = True
) -> Any:
    # For stacks SciPy returns a list, not a tuple.
    a, e = _matrices(A, _DOUBLE, False), _matrices(E, _DOUBLE, False)
    if a is None or e is None or a.shape != e.shape or np.iscomplexobj(a) != np.iscomplexobj(e):
        return None
    return ours.expm_frechet(a, e, method, compute_expm, check_finite=False)


def expm_cond(A: Any, check_finite: bool = True) -> Any:
    a = _matrices(A, _DOUBLE)
    return None if a is None or a.shape[-1] > _EXACT_CONDITION else ours.expm_cond(a, False)


def _is_matrix(a: Any, formats: tuple[str, ...]) -> bool:
    """Whether `a` is one finite matrix in double precision, dense or in one of the `formats`."""
    if type(a) is np.ndarray:
        return _matrices(a, "dD", False) is not None
    is_sparse = type(a).__module__.startswith("scipy.sparse.") and scipy.sparse.issparse(a)
    return is_sparse and a.format in formats and _is_finite(a.data, "dD")


def sparse_expm(A: Any) -> Any:
    is_supported = _is_matrix(A, ("csc",)) and (
        type(A) is np.ndarray or 1 < A.shape[0] <= _LARGEST_SPARSE
    )
    return ours.expm(A) if is_supported else None


def expm_multiply(
    A: Any,
    B: Any,
    start: Any = None,
    stop: Any = None,
    num: int | None = None,
    endpoint: bool | None = None,
    traceA: Any = None,
) -> Any:
    if not _is_matrix(A, ("csr", "csc", "coo", "dia", "bsr")):
        return None
    if type(B) is not np.ndarray or not _is_finite(B, _DOUBLE) or len(B) != A.shape[1]:
        return None
    has_times = any(x is not None for x in (start, stop, num, endpoint))
    is_interval = isinstance(start, Real) and isinstance(stop, Real) and (num is None or num > 1)
    if has_times and not (is_interval and np.isfinite([start, stop]).all()):
        return None
    return ours.expm_multiply(A, B, start, stop, num, endpoint, traceA)


class _ShowsOriginals(ModuleType):
    """A module whose own code calls the replacements, while its attributes are the originals.

    Pickle refuses a function that is not the attribute of the module that defines it.
    """

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        return value.original if isinstance(value, Replacement) else value


def _public(package: Any, functions: dict[str, Callable[..., Any]]) -> list[Swap]:
    """Swaps for `functions` in `package`, and in its deprecated module `matfuncs`."""
    swaps, alias = [], vars(package).get("matfuncs")
    for name, function in functions.items():
        path, strict = f"{package.__name__}.{name}", partial(raising_warnings, function)
        replacement = replacement_for(path, getattr(package, name), strict)
        swaps.append(Swap(package, name, replacement))
        if name in getattr(alias, "__all__", ()):
            swaps.append(Swap(alias, name, replacement))
    return swaps


def _dense(package: Any) -> list[Swap]:
    inner = {"expm": expm, "cosm": cosm, "sinm": sinm}
    others = logm, sqrtm, fractional_matrix_power, expm_frechet, expm_cond
    swaps = _public(package, inner | {f.__name__: f for f in others})
    # `coshm`, `sinhm`, `tanhm` and `tanm` call the inner functions as globals of this module.
    home = sys.modules["scipy.linalg._matfuncs"]
    swaps.append(Swap(home, "__class__", _ShowsOriginals))
    for name, function in inner.items():
        path, strict = f"{package.__name__}.{name}", partial(raising_warnings, function)
        swaps.append(Swap(home, name, replacement_for(path, getattr(home, name), strict)))
    return swaps


def _sparse(package: Any) -> list[Swap]:
    return _public(package, {"expm": sparse_expm, "expm_multiply": expm_multiply})


SWAPS: dict[str, Callable[[Any], list[Swap]]] = {
    "scipy.linalg": _dense,
    "scipy.sparse.linalg": _sparse,
}
