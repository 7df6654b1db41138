"""cos(A) and sin(A), by Taylor polynomials and the double-angle formulas, on cos - I and sin."""

from __future__ import annotations

from functools import partial

from .._machine import steps
from .._machine.arrays.evaluation import evaluate, run_steps
from .._machine.arrays.operations import Operations
from .._machine.arrays.scaling import Scaled
from .._machine.arrays.squaring import State, repeat_doubling
from .._machine.machine import Jet, Machine
from .._machine.request import Function, Request
from .._machine.symbols import Symbol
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


def _body(wanted: str, m: Machine) -> tuple[Jet, list[Symbol]]:
    jet, temporary = m.jet("input"), m.jet("square")
    tamed = steps.tame(m, jet[0])
    norm, more, _ = steps.square_and_scale(m, jet, temporary, tamed, tamed.norm)
    m.evaluate(norm)
    names = [step.name for step in trigonometric().both.steps]
    cos, sin = (m.member(1 + names.index(name)) for name in ("cos", "sin"))

    # As in `_double_both`. A matrix that is done goes through the products as zeros.
    c, s, minus_s, plus, one = m.jet("left"), m.jet("right"), jet, m.jet("plus"), range(1)
    for active in steps.repeat(m, tamed.halvings + more):
        weight = m.where(active, 2.0, 1.0)
        for cell in steps.cells(m):
            c[0][cell], s[0][cell] = (m.where(active, x[0][cell], 0.0) for x in (cos, sin))
            minus_s[0][cell], plus[0][cell] = -s[0][cell], cos[0][cell] * weight
        m.multiply(temporary, minus_s, s, plus, one)
        m.multiply(cos, c, c, temporary, one)
        for cell in steps.cells(m):
            plus[0][cell] = sin[0][cell] * weight
        m.multiply(temporary, s, c, plus, one)
        m.multiply(sin, c, s, temporary, one)
    steps.add_diagonal(m, cos[0], 1.0)
    return cos if wanted == "cos" else sin, [tamed.valid]


COSINE, SINE = (
    Function(
        f"{name}m",
        lambda _, precision: trigonometric_ladder(precision),
        portable_steps,
        partial(_body, name),
        unrolls=True,
        options=("max_norm",),
    )
    for name, portable_steps in (("cos", _cos), ("sin", _sin))
)
