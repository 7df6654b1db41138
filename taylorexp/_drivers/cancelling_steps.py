"""Ordered products whose factors cancel, which the CPU makes again in wider numbers.

Arrays are NumPy's, of shape (steps, batch, n, n).
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from .._backends.registry import numpy_operations
from .._engines.call import Call
from .._engines.request import Request
from .._engines.running import run_on_numpy
from .._programs.cancellation import is_too_much
from .._programs.product import CHAIN

# Unitary and stochastic factors have no entry over 1, and are not looked at further.
_LEAST_ENTRY = 4.0


def find(levels: Iterable[Sequence[np.ndarray]]) -> np.ndarray:
    """The places in the batch where two products of neighbours cancel in a row, at any level.

    The sign is that of a squaring, with E_ii F_ii for X_ii² and E F for X².
    """
    found = [np.empty(0, np.intp)]
    for ones, rest in levels:
        diagonal = rest.diagonal(0, -2, -1)
        if len(rest) > 2 and (np.abs(diagonal) > _LEAST_ENTRY).any():
            x = rest + ones * np.eye(rest.shape[-1], dtype=rest.dtype)
            terms = np.abs((diagonal := x.diagonal(0, -2, -1))[1:] * diagonal[:-1]).max(-1)
            ratios = terms / np.abs(np.einsum("...ij,...ji->...i", x[1:], x[:-1])).max(-1)
            is_large = terms[1:] > _LEAST_ENTRY**2
            found.append(np.nonzero(is_large & is_too_much(ratios[1:], ratios[:-1]))[1])
    return np.unique(np.concatenate(found)) if found[1:] else found[0]


def partial_products(request: Request, a: np.ndarray) -> np.ndarray:
    """Of no step, of the first, and so on."""
    adjoint, sources = numpy_operations().adjoint, np.zeros_like(a)
    sources[0] = np.eye(a.shape[-1])
    last, each = _chain(request, adjoint(a), sources)
    return adjoint(np.concatenate([each, last]))


def adjoint_gradients(request: Request, a: np.ndarray, upstream: np.ndarray) -> np.ndarray:
    """Of each exponential, from the gradients of the last few partial products."""
    sources = np.zeros_like(a)
    sources[: len(upstream)] = numpy_operations().adjoint(upstream[::-1])
    return partial_products(request, a)[:-1] @ _chain(request, a[::-1], sources)[1][::-1]


def _chain(request: Request, *arrays: np.ndarray) -> list[np.ndarray]:
    call = Call(CHAIN, Request(engine=request.engine), (True, True), len(arrays[0]))
    return run_on_numpy(call, [x.astype(np.result_type(x, float)) for x in arrays], spare_bits=1)
