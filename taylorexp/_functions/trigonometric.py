"""cos(A) and sin(A), by Taylor polynomials and the double-angle formulas, on cos - I and sin."""

from __future__ import annotations

from .._engines.portable.evaluation import evaluate, run_steps
from .._engines.portable.operations import Operations
from .._engines.portable.scaling import Scaled
from .._engines.portable.squaring import State, repeat_doubling
from .._engines.request import Function, Request
from .._schemes.related import trigonometric, trigonometric_ladder

# Doubling the cosine alone can quadruple its error each time; with the sine it only doubles.
_COSINE_ALONE = 2


def _cos(ops: Operations, _: Request, scaled: Scaled) -> tuple[State, State]:
    if scaled.most_squarings > _COSINE_ALONE:
        state = _both(ops, scaled)
    else:
        state = evaluate(ops, trigonometric().cosine, scaled.x, scaled.factor, scaled.square)
        state = repeat_doubling(ops, scaled, _double_cosine, state)
    return [ops.add_diagonal(state[0], 1.0)], [scaled.valid]


def _sin(ops: Operations, _: Request, scaled: Scaled) -> tuple[State, State]:
    if scaled.most_squarings:
        return _both(ops, scaled)[1:], [scaled.valid]
    scheme = trigonometric().sine
    return evaluate(ops, scheme, scaled.x, scaled.factor, scaled.square), [scaled.valid]


def _both(ops: Operations, scaled: Scaled) -> State:
    (basis,) = run_steps(ops, scaled.scheme, scaled.x, scaled.factor, scaled.square)
    results = dict(zip((step.name for step in scaled.scheme.steps), basis.members[1:], strict=True))
    return repeat_doubling(ops, scaled, _double_both, [results["cos"], results["sin"]])


def _double_cosine(ops: Operations, state: State) -> State:
    twice = 2 * state[0]
    return [ops.multiply(twice, state[0], 2 * twice)]


def _double_both(ops: Operations, state: State) -> State:
    """The real and imaginary parts of the square of I + c + i s, which make it as stable."""
    c, s = state
    real = ops.multiply(c, c, ops.multiply(-s, s, 2 * c))
    return [real, ops.multiply(c, s, ops.multiply(s, c, 2 * s))]


COSINE = Function("cosine", lambda _, precision: trigonometric_ladder(precision), _cos)
SINE = Function("sine", COSINE.ladder, _sin)
