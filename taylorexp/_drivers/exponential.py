"""exp(A), and L(A, E) beside it."""

from __future__ import annotations

import math
from typing import Any

from .._machine import rules, steps
from .._machine.arrays.evaluation import evaluate
from .._machine.arrays.operations import Operations
from .._machine.arrays.pattern import keep_signs
from .._machine.arrays.scaling import Scaled
from .._machine.arrays.squaring import State, lifted_square, ones_for, repeat_doubling, square
from .._machine.machine import Jet, Machine
from .._machine.request import Array, Function, Request
from .._machine.symbols import Symbol, parts_of
from .._schemes.ladder import ladder_for


def _steps(
    ops: Operations, request: Request, scaled: Scaled, e: Array | None = None
) -> tuple[list[Array], list[Array | None]]:
    xp = ops.xp
    direction, validity = None, [scaled.valid]
    if e is not None:
        size = ops.norm(ops.constant(e) * rules.DIRECTION_SHRINK)
        shrink, restore = rules.direction_scales(
            ops, size, ops.precision(e), ops.traces_derivatives
        )
        if scaled.valid is not None:
            shrink = xp.where(scaled.valid, shrink, math.nan)
        direction = e * shrink[:, None, None]
        validity.append(shrink > 0)

    jet = evaluate(ops, scaled.scheme, scaled.x, scaled.factor, scaled.square, direction)
    if scaled.square_is_zero is not None:
        # Then F = X exactly, where the scheme leaves rounding errors of the size of u ‖X‖².
        exact = ops.constant(scaled.x)
        if ops.traces_derivatives:
            exact = exact + (jet[0] - ops.constant(jet[0]))  # zero, with the scheme's derivative
        jet[0] = xp.where(scaled.square_is_zero[:, None, None], exact, jet[0])
    jet[0] = keep_signs(ops, scaled.nonnegative, jet[0])

    ones: Array = 1.0
    if scaled.shift is not None or scaled.most_squarings:
        double = lifted_square if scaled.fades else square
        ones, *jet = repeat_doubling(ops, scaled, double, _unshift(ops, scaled, jet))
    jet[0] = ops.add_diagonal(jet[0], ones - 1.0 if request.minus_identity else ones)
    jet[1:] = [derivative * restore[:, None, None] for derivative in jet[1:]]
    return jet, validity


def _unshift(ops: Operations, scaled: Scaled, jet: list[Array]) -> State:
    ones = ones_for(ops, jet[0])
    if scaled.shift is None:
        return [ones, *jet]
    shift = scaled.shift if scaled.factor is None else scaled.shift * scaled.factor
    factor, term, near = rules.undo_shift(ops, shift)
    f, *tangents = (member * factor[:, None, None] for member in jet)
    return [ops.zero_unless(near[:, None], ones), ops.add_diagonal(f, term[:, None]), *tangents]


def _body(m: Machine) -> tuple[Jet, list[Symbol]]:
    jet, square = m.jet("input"), m.jet("square")
    tamed = steps.tame(m, jet[0])
    valid, first = tamed.valid, tamed.halvings
    norm, shift, mean = steps.take_shift(m, jet[0], tamed.norm)
    norm, more, square_is_zero = steps.square_and_scale(m, jet, square, tamed, norm)

    validity = [valid]
    for direction in jet[1:]:
        size = steps.norm_of(m, direction, rules.DIRECTION_SHRINK)
        shrink, restore = rules.direction_scales(m, size, m.variant.precision)
        steps.scale(m, direction, m.where(valid, shrink, math.nan))
        validity.append(valid & (shrink > 0.0))
        with m.when(norm > m.settings.square_above):
            m.multiply(square, jet, jet, None, range(1, 2))

    real_mean = parts_of(mean, 1)[0]
    fades = rules.may_fade(tamed.least_size, tamed.norm, real_mean, m.variant.precision)
    # A huge matrix is likelier to overflow, and would then be done twice.
    lift = m.lift(fades & (first <= 0.0), [*jet, *square])
    result = m.evaluate(norm)
    with m.when(square_is_zero):
        for cell in steps.cells(m):
            result[0][cell] = m.where(square_is_zero, jet[0][cell], result[0][cell])
    steps.keep_signs(m, tamed.nonnegative, result[0])

    ones = steps.ones_of(m, _unshift_in_kernel(m, result, shift * m.power_of_two(-more), lift))
    for active in steps.repeat(m, first + more):
        steps.square_once(m, result, ones, active, lift)
    m.lower(result)

    for i in m.rows():
        result[0].set_diagonal(i, result[0].diagonal(i) + (ones[i] - m.settings.identity))
    for derivative in result[1:]:
        steps.scale(m, derivative, restore)
    return result, validity


def _unshift_in_kernel(m: Machine, jet: Jet, shift: Any, lift: Any) -> Symbol:
    """Multiplies by e^shift, and returns the multiple of I that F now leaves out."""
    one = m.variable(1.0)
    with m.when(m.abs(shift) > 0.0), m.gradually():
        factor, term, near = rules.undo_shift(m, shift)
        for member in jet:
            steps.scale(m, member, factor)
        steps.add_diagonal(m, jet[0], term * lift)
        one.value = m.where(near, 1.0, 0.0)
    return one.value


def _of_numbers(xp: Any, request: Request, x: Array) -> Array:
    return xp.expm1(x) if request.minus_identity else xp.exp(x)


EXPONENTIAL = Function(
    "exponential",
    lambda request, precision: ladder_for(request.method, precision, request.tol),
    _steps,
    _body,
    of_numbers=_of_numbers,
    shifts=True,
    derivative=True,
    unrolls=True,
    options=("tol", "method", "max_norm", "engine", "minus_identity"),
)
