"""What the CPU does round a root, a logarithm or an inverse: it does again what is in doubt."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._engines.call import Call
from .._engines.portable.operations import Operations
from .._engines.request import Array, Outcome, Request
from .._language.program import Program
from .._programs.logarithm import inverse, logarithm
from .._programs.root import square_root
from .._remedies.precision import are_finite, in_numpy
from .._warning import AccuracyWarning, warn

# From these sizes on `eigh` is the quicker, for a logarithm and for a root.
_EIGH_FROM = {None: 24, 0.5: 48}
_BLOCK_ENTRIES = 2**18


def _on_host(
    name: str,
    p: float | None,
    run: Callable[[Call], Outcome],
    call: Call,
    ops: Operations,
    inputs: Sequence[Array],
) -> Outcome:
    """A^p, or log A if `p` is None. The call's options may give `p`."""
    a, xp, n, request = inputs[0], ops.xp, inputs[0].shape[-1], call.request
    p = dict(request.options).get("p", p)
    if n >= _EIGH_FROM.get(p, np.inf) and (found := _by_eigh(ops, request, inputs, p)):
        return Outcome(found)
    outputs, overflowed = run(call._replace(request=request.with_options(strict=True)))
    with np.errstate(all="ignore"):  # a matrix in doubt is all NaN
        if not (overflowed or np.isnan(in_numpy(outputs[-1])[..., 0, 0].sum())):
            return Outcome(outputs)
    from .._remedies.spectral import general

    given = [in_numpy(x).reshape(-1, n, n) for x in inputs]
    results = [np.require(in_numpy(x), requirements="W").reshape(-1, n, n) for x in outputs]
    verdicts = {}
    function = general.inverse_of if p == -1 else general.function_of
    with np.errstate(all="ignore"):
        for k in np.flatnonzero(are_finite(given) & ~are_finite(results)):
            x, e, *_ = [*(y[k].astype(np.result_type(y, float)) for y in given), None]
            found, verdict = function(x, e, p, ops.precision(a).bits)
            for whole, part in zip(results, [*(found or ()), np.nan, np.nan], strict=False):
                whole[k] = part
            if not (verdict or all(np.isfinite(x[k]).all() for x in results)):
                verdict = "has a result that is out of range, or could not be found"
            verdicts[verdict] = True
    if message := ". Another ".join(filter(None, verdicts)):
        warn(f"{name}: at least one matrix {message}", AccuracyWarning)
    return Outcome([xp.asarray(x.reshape(a.shape), device=ops.device(a)) for x in results])


def _by_eigh(ops: Operations, request: Request, inputs: Sequence[Array], p: Any) -> Any:
    """For a stack that is Hermitian and safely positive definite, or else None."""
    xp, shape, n = ops.xp, inputs[0].shape, inputs[0].shape[-1]
    a, e, *_ = [*(in_numpy(x).reshape(-1, n, n) for x in inputs), None]
    if request.engine != "auto" or not np.array_equal(a[:, 0], a[:, :, 0].conj()):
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


LOGARITHM = Program("logm", logarithm, on_host=partial(_on_host, "logm", None))
SQUARE_ROOT = Program("sqrtm", square_root, on_host=partial(_on_host, "sqrtm", 0.5))
INVERSE = Program("inverse", inverse, on_host=partial(_on_host, "powm", -1))
# It doubts every matrix, and so leaves A^p to the CPU's fall-back.
POWER_BY_FALL_BACK = Program(
    "powm by the fall-back", lambda xp, a, **_: a * np.nan, on_host=partial(_on_host, "powm", None)
)
# These give NaN, with no warning, wherever the CPU would do the matrix again.
QUIET_ROOT = Program("sqrtm where it is sure", square_root)
QUIET_LOGARITHM = Program("logm where it is sure", partial(logarithm, strict=True))
