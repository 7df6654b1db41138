"""The remedy for an ordered product whose factors cancel: every step again, in double-double.

Arrays are NumPy's, of shape (steps, batch, n, n).
"""

from __future__ import annotations

import numpy as np

from .._engines.call import Call
from .._engines.portable.numpy import NUMPY_OPERATIONS
from .._engines.request import Request
from .._engines.running import run_on_numpy
from .._programs.product import CHAIN


def partial_products(request: Request, a: np.ndarray) -> np.ndarray:
    """Of no step, of the first, and so on."""
    adjoint, sources = NUMPY_OPERATIONS.adjoint, np.zeros_like(a)
    sources[0] = np.eye(a.shape[-1])
    last, each = _chain(request, adjoint(a), sources)
    return adjoint(np.concatenate([each, last]))


def adjoint_gradients(request: Request, a: np.ndarray, upstream: np.ndarray) -> np.ndarray:
    """Of each exponential, from the gradients of the last few partial products."""
    sources = np.zeros_like(a)
    sources[: len(upstream)] = NUMPY_OPERATIONS.adjoint(upstream[::-1])
    return partial_products(request, a)[:-1] @ _chain(request, a[::-1], sources)[1][::-1]


def _chain(request: Request, *arrays: np.ndarray) -> list[np.ndarray]:
    call = Call(
        CHAIN,
        Request(engine=request.engine),
        (True, True),
        len(arrays[0]),
        is_last_resort=True,
        spare_bits=1,
    )
    return run_on_numpy(call, [x.astype(np.result_type(x, float)) for x in arrays]).outputs
