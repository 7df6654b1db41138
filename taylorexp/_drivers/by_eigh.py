"""Functions of large Hermitian matrices, for which the library's `eigh` is the quicker way."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._engines.call import Call
from .._engines.portable.numpy import in_numpy
from .._engines.portable.operations import Operations
from .._engines.request import Array
from .._programs.logarithm import LOGARITHM
from .._programs.root import SQUARE_ROOT
from .._remedies.spectral import EXPONENTS

# From these sizes on `eigh` is the quicker.
EIGH_FROM = {LOGARITHM: 24, SQUARE_ROOT: 48}
_BLOCK_ENTRIES = 2**18


def by_eigh(call: Call, ops: Operations, inputs: Sequence[Array]) -> Any:
    """For a stack that is Hermitian and safely positive definite, or else None."""
    xp, shape, n = ops.xp, inputs[0].shape, inputs[0].shape[-1]
    if not (ops.on_host and n >= EIGH_FROM.get(call.program, np.inf)) or 0 in shape:
        return None
    p = EXPONENTS[call.program]
    a, e, *_ = [*(in_numpy(x).reshape(-1, n, n) for x in inputs), None]
    if call.request.engine != "auto" or not np.array_equal(a[:, 0], a[:, :, 0].conj()):
        return None
    from .._remedies.spectral import hermitian

    def in_library(function: Any, *arrays: Any) -> Any:
        return function(
            *(
                xp.asarray(np.array(x), device=ops.device(inputs[0]))
                if xp.__name__[-5:] != "numpy"
                else x
                for x in arrays
            )
        )

    outputs, length = [np.empty_like(a) for _ in inputs], max(1, _BLOCK_ENTRIES // n**2)
    for part in (slice(k, k + length) for k in range(0, len(a), length)):
        is_served = np.isfinite(x := a[part]).all() and hermitian.is_evenly_scaled(x).all()
        if not (is_served and np.array_equal(x, hermitian.adjoint(x))):
            return None
        values, vectors = map(in_numpy, in_library(xp.linalg.eigh, x))
        # Near I the logarithm is small, and the eigenvalues' errors would not be.
        is_near_one = p is None and (np.abs(values - 1).max(-1) < 0.25).any()
        if is_near_one or (values[:, 0] <= 16 * n * np.finfo(a.dtype).eps * values[:, -1]).any():
            return None
        with np.errstate(all="ignore"):
            found = hermitian.by_eigenvectors(
                values,
                vectors,
                e if e is None else e[part],
                p,
                lambda *x: in_numpy(in_library(xp.matmul, *x)),
            )
        for whole, piece in zip(outputs, found, strict=True):
            whole[part] = piece
    return [xp.asarray(x.reshape(shape), device=ops.device(inputs[0])) for x in outputs]
