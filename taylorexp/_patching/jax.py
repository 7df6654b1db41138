"""Which calls of JAX's functions taylorexp takes. A function here returns None to decline."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._api.operands import apply
from .._backends import backend_of
from .._backends.jax import kernels
from .._engines.memory import NUMPY_MEMORY
from .._engines.request import QUIET, WORKING_KINDS
from .._programs.exponential import EXPONENTIAL
from .._programs.root import SQUARE_ROOT
from .swap import Swap, replacement_for

_DEFAULT_SQUARINGS = 16


def expm(A: Any, *, upper_triangular: bool = False, max_squarings: int = _DEFAULT_SQUARINGS) -> Any:
    # Either option changes JAX's result: one triangle is ignored, or NaN comes at another norm.
    if upper_triangular is not False or max_squarings != _DEFAULT_SQUARINGS:
        return None
    return apply(EXPONENTIAL, QUIET, jnp.asarray(A)) if _is_supported(A) else None


def expm_frechet(A: Any, E: Any, *, method: str | None = None, compute_expm: bool = True) -> Any:
    if not (_is_supported(A) and _is_supported(E) and A.ndim <= 3):
        return None
    a, e = jnp.asarray(A), jnp.asarray(E)
    if (a.shape, a.dtype) != (e.shape, e.dtype):
        return None
    value, derivative = backend_of(a).compute(EXPONENTIAL, QUIET, a, e).outputs
    return (value, derivative) if compute_expm else derivative


def sqrtm(A: Any, blocksize: int = 1) -> Any:
    if blocksize != 1 or not _is_supported(A) or A.ndim != 2:
        return None
    # Without the CPU's kernel, a matrix that needs a Schur form would be NaN.
    if kernels.memory_on(jax.default_backend(), QUIET) is not NUMPY_MEMORY:
        return None
    dtype = jax.dtypes.canonicalize_dtype(np.result_type(A.dtype, "F"))
    return apply(SQUARE_ROOT, QUIET, jnp.asarray(A, dtype))


def _is_supported(a: Any) -> bool:
    is_array = isinstance(a, jax.Array) or type(a) is np.ndarray
    if not (is_array and a.dtype.name in WORKING_KINDS and a.ndim >= 2):
        return False
    return a.shape[-1] == a.shape[-2] and all(type(size) is int and size for size in a.shape)


def _linalg(module: Any) -> list[Swap]:
    """JAX calls these functions only from one another, so the public names are enough."""
    functions: dict[str, Any] = {"expm": expm, "expm_frechet": expm_frechet, "sqrtm": sqrtm}
    return [
        Swap(module, name, replacement_for(f"{module.__name__}.{name}", getattr(module, name), f))
        for name, f in functions.items()
    ]


SWAPS: dict[str, Callable[[Any], list[Swap]]] = {"jax.scipy.linalg": _linalg}
