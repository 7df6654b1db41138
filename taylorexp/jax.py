"""JAX's own signatures, from `jax.scipy.linalg`. Change only the import."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import expm as _expm
from . import expm_frechet as _expm_frechet
from . import sqrtm as _sqrtm
from ._backends.jax.kernels import register_handlers as _register_handlers

__all__ = ["expm", "expm_frechet", "sqrtm"]

# A serialised executable that names our kernels may be loaded next.
_register_handlers()


def expm(A: Any, *, upper_triangular: bool = False, max_squarings: int = 16) -> Any:
    """For `jax.scipy.linalg.expm`. Neither option is needed here, and neither has any effect.

    A norm that needs over `max_squarings` gets its exponential, where JAX gives NaN.
    """
    return _expm(jnp.asarray(A))


def expm_frechet(A: Any, E: Any, *, method: str | None = None, compute_expm: bool = True) -> Any:
    """For `jax.scipy.linalg.expm_frechet`. As there, `method` has no effect."""
    a, e = jnp.asarray(A), jnp.asarray(E)
    if a.shape[-2:] != e.shape[-2:]:
        raise ValueError(f"expected A and E to be the same shape, got {a.shape} and {e.shape}")
    value, derivative = _expm_frechet(a, e)
    return (value, derivative) if compute_expm else derivative


def sqrtm(A: Any, blocksize: int = 1) -> Any:
    """For `jax.scipy.linalg.sqrtm`, and like it always complex. `blocksize` has no effect."""
    a = jnp.asarray(A)
    dtype = np.result_type(a.dtype if a.dtype.kind in "fc" else float, "F")
    return _sqrtm(a.astype(jax.dtypes.canonicalize_dtype(dtype)))
