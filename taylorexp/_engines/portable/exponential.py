"""exp(A), and L(A, E) beside it."""

from __future__ import annotations

import math
from functools import partial

from .. import rules
from ..request import Array, Outcome, Request
from . import driver
from .evaluation import evaluate
from .operations import Operations
from .pattern import keep_signs
from .scaling import Scaled
from .squaring import State, ones_for, repeat_doubling, square


def exponential(ops: Operations, request: Request, a: Array, e: Array | None) -> Outcome:
    finish = partial(_finish, minus_identity=request.minus_identity)
    method = driver.Method(request.ladder(ops.precision(a)), finish, shifts=True)
    return driver.run(ops, method, request.max_norm, *([a] if e is None else [a, e]))


def _finish(
    ops: Operations, scaled: Scaled, e: Array | None = None, *, minus_identity: bool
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
        # The term that is zero keeps the scheme's derivative, for a library that traces it.
        exact = ops.constant(scaled.x) + (jet[0] - ops.constant(jet[0]))
        jet[0] = xp.where(scaled.square_is_zero[:, None, None], exact, jet[0])
    jet[0] = keep_signs(ops, scaled.nonnegative, jet[0])

    ones: Array = 1.0
    if scaled.shift is not None or scaled.most_squarings:
        ones, *jet = repeat_doubling(ops, scaled, square, _unshift(ops, scaled, jet))
    jet[0] = ops.add_diagonal(jet[0], ones - 1.0 if minus_identity else ones)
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
