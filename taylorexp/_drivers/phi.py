"""φ_k(A), by a Taylor polynomial and a doubling rule for φ_0 to φ_k together."""

from __future__ import annotations

from .._machine import steps
from .._machine.arrays.evaluation import run_steps
from .._machine.arrays.operations import Operations
from .._machine.arrays.pattern import keep_signs
from .._machine.arrays.scaling import Scaled
from .._machine.arrays.squaring import State, ones_for, repeat_doubling, square
from .._machine.machine import Jet, Machine
from .._machine.request import Function, Request
from .._machine.symbols import Symbol
from .._schemes.related import phi_doubling_weights, phi_ladder


def _steps(ops: Operations, request: Request, scaled: Scaled) -> tuple[State, State]:
    (basis,) = run_steps(ops, scaled.scheme, scaled.x, scaled.factor, scaled.square)
    f, *phis = basis.members[: -request.k - 2 : -1]
    state = [ones_for(ops, f), f, *(ops.add_diagonal(p, 1.0) for p in phis)]
    result = keep_signs(ops, scaled.nonnegative, repeat_doubling(ops, scaled, _double, state)[-1])
    for factor in phi_ladder(request.k, ops.precision(result)).factors:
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


def _body(m: Machine) -> tuple[Jet, list[Symbol]]:
    jet = m.jet("input")
    tamed = steps.tame(m, jet[0])
    norm, more, _ = steps.square_and_scale(m, jet, m.jet("square"), tamed, tamed.norm)
    f, ones = m.evaluate(norm), steps.ones_of(m, 1.0)
    for p, *_ in m.doubling_rows():
        steps.add_diagonal(m, p, 1.0)

    for active in steps.repeat(m, tamed.halvings + more):
        left, plus = m.jet("left"), m.jet("plus")
        for p, weight, row_sum in m.doubling_rows():
            total = row_sum()
            for i, j in steps.cells(m):
                part = p[i, j] * weight
                left[0][i, j] = m.where(active, part, 0.0)
                plus[0][i, j] = m.where(active, total[i, j] + part * ones[i], p[i, j])
            m.multiply([p], f, left, plus, range(1))
        steps.square_once(m, f, ones, active)

    result, factors = m.first_doubled()
    steps.keep_signs(m, tamed.nonnegative, result)
    for factor in factors:
        steps.scale(m, result, factor)
    return [result], [tamed.valid]


PHI = Function(
    "phim",
    lambda request, precision: phi_ladder(request.k, precision),
    _steps,
    _body,
    options=("max_norm", "engine", "k"),
)
