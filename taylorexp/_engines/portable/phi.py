"""φ_k(A), by a Taylor polynomial and a doubling rule for φ_0 to φ_k together."""

from __future__ import annotations

from functools import partial

from ..._schemes.related import phi_doubling_weights, phi_ladder
from .. import rules
from ..request import Array, Outcome, Request
from . import driver
from .evaluation import run_steps
from .operations import Operations
from .pattern import keep_signs
from .scaling import Scaled
from .squaring import State, ones_for, repeat_doubling, square


def phi(ops: Operations, request: Request, a: Array, k: int) -> Outcome:
    method = driver.Method(phi_ladder(k, ops.precision(a)), partial(_finish, k=k))
    return driver.run(ops, method, request.max_norm, a)


def _finish(ops: Operations, scaled: Scaled, k: int) -> tuple[list[Array], list[Array | None]]:
    (basis,) = run_steps(ops, scaled.scheme, scaled.x, scaled.factor, scaled.square)
    f, *phis = basis.members[: -k - 2 : -1]
    state = [ones_for(ops, f), f, *(ops.add_diagonal(p, 1.0) for p in phis)]
    result = keep_signs(ops, scaled.nonnegative, repeat_doubling(ops, scaled, _double, state)[-1])
    for factor in rules.reciprocal_factorial(k, ops.precision(result)):
        result = result * factor
    return [result], [scaled.valid]


def _double(ops: Operations, state: State) -> State:
    """Of the ones and F, as for the exponential, then j! φ_j for j = 1 to k."""
    exponential, phis = state[:2], state[2:]
    doubled = square(ops, exponential)
    state[:2] = ones, f = exponential
    for j, p in enumerate(phis, 1):
        *weights, last = phi_doubling_weights(j)
        part = last * p
        plus = (ones[:, :, None] + 1) * part
        for weight, lower in zip(weights, phis, strict=False):
            plus = ops.add_multiple(plus, weight, lower)
        doubled.append(ops.multiply(f, part, plus))
    return doubled
