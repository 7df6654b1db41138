"""How far a change in A moves exp(A)."""

from __future__ import annotations

from typing import Any

from .._engines.request import Array
from .._functions.condition import condition
from .entry import entry
from .operands import prepare
from .options import Engine, Method, make_request


@entry(0)
def expm_cond(
    a: Any,
    /,
    *,
    tol: float | None = None,
    method: Method = "auto",
    max_norm: float | None = None,
    engine: Engine = "auto",
) -> Array:
    """The relative condition number of the exponential, in the Frobenius norm.

    A relative change ε in A can change exp(A) by this many times ε. It is exact up to n = 12. Above
    that it is an estimate from below, by 20 Lanczos steps. The options are `expm`'s.

    >>> round(float(tx.expm_cond([[-3.0]])), 6)
    3.0

    Returns:
        A real array of shape ``(...)``.
    """
    operands = prepare(a)
    request = operands.widen(make_request(tol, method, max_norm, engine))
    backend, (a,), _ = operands
    ops, real = backend.ops, backend.real_dtype(operands.dtype)
    if 0 in a.shape:
        return ops.xp.zeros(a.shape[:-2], dtype=real, device=ops.device(a))
    with ops.guard(a):
        return operands._replace(dtype=real).deliver_where(*condition(backend, request, a))
