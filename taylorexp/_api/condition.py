"""How far a change in A moves exp(A)."""

from __future__ import annotations

from typing import Any

from .._drivers.condition import CONDITION
from .._engines.request import Array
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
    request, real = make_request(tol, method, max_norm, engine), operands.backend.real_dtype
    outcome = operands.backend.perform(CONDITION, operands.widen(request), *operands.arrays)
    return operands._replace(dtype=real(operands.dtype)).deliver(*outcome)[0]
