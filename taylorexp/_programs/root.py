"""The principal square root, as the limit of the arithmetic and harmonic means of μI and A/μ.

A root that fails its check of the residual is flagged.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from .._language.program import Program
from .._language.protocol import Condition, Matrix, Scalar, Xp
from .._language.status import Status
from .._language.trace import MATRIX
from .normal_form import in_normal_form, typical_eigenvalue
from .singular import is_near_singular_if, null_projector

# An iteration is unstable where P + Q comes near to singular. Another μ seldom does so too.
_ATTEMPTS, _NEXT_START = 4, 2.7
# An eigenvalue on the negative axis takes dozens of steps, and so often meets that. Later attempts
# turn a complex μ by these angles. That moves the cut, so they must agree with the first attempt.
_FIRST_TURN, _NEXT_TURN = 1 / 8, 1 / 4


def cut_bits(bits: int) -> int:
    """An eigenvalue within 2^−this of the negative axis, in angle, counts as on it."""
    return 40 if bits > 24 else 16


class Root(NamedTuple):
    x: Matrix
    is_right: Condition
    is_slow: Condition  # whether it took as many steps as an eigenvalue of about u would


def square_root(xp: Xp, a: Matrix) -> Matrix:
    form = in_normal_form(xp, a)
    b, null = form.b, None
    if xp.context.is_last_resort:
        null = null_projector(xp, b, is_near_singular_if(xp, form.is_finite, b))
    x, is_right, is_slow = root(xp, b if null is None else b + null, form.is_triangular)
    # Near a singular matrix the root is as accurate as the entries allow, but not its derivative.
    is_suspect = xp.logical_not(is_right) | (xp.context.differentiated and is_slow)
    is_singular = null is None and is_near_singular_if(xp, is_suspect & form.is_finite, b)
    xp.flag(xp.logical_not(is_right) & form.is_finite, Status.NOT_CONVERGED)
    xp.flag(is_singular, Status.NEAR_SINGULAR)
    return form.restored((x if null is None else x - x @ null) * xp.power_of_two(form.exponent))


def root(xp: Xp, a: Matrix, is_triangular: Condition, most: float | None = None) -> Root:
    """Of a matrix in normal form, in at `most` so many steps."""
    bits, n = xp.precision.bits, xp.n
    # Each step doubles an eigenvalue's angle from the cut, or the root of a small one.
    most = cut_bits(bits) + 7.0 if most is None else most
    # The residual that the rounding of a good root leaves, with a margin of about ten.
    allowed = xp.setting((24 + 6 * math.sqrt(n)) * 2.0**-bits)

    def attempt(state: Any) -> Any:
        _, first, _, start, _, turn = state
        x, has_converged, steps = _means(xp, a, start, most, turn)
        terms = _largest_row(xp, xp.abs(x) * xp.as_row(xp.sum(xp.abs(x), axis=-1)))  # ‖ |X| |X| ‖
        is_right = has_converged & (_largest_row(xp, x @ x - a) <= allowed * terms)
        if xp.is_complex(a):
            is_same = (turn <= 0) | (xp.norm(x - first) <= 2.0 ** (-bits / 2) * xp.norm(x))
            is_right = is_right & is_same
            x = xp.where(is_right | (turn <= 0), x, first)
            turn = xp.where(turn > 0, _NEXT_TURN * turn, xp.where(has_converged, _FIRST_TURN, 0.0))
        again = xp.logical_not(is_right) & has_converged
        # Where X X cancels heavily, a small residual proves too little.
        is_proof = is_triangular | (terms <= xp.setting(8 * math.sqrt(n)) * _largest_row(xp, a))
        return again, x, is_right & is_proof, _NEXT_START * start, steps, turn

    start = 0.7 * typical_eigenvalue(xp, a)  # not 1, which a half turn would meet at once
    _, x, is_right, _, steps, _ = xp.iterate(attempt, (True, a, False, start, 0.0, 0.0), _ATTEMPTS)
    return Root(x, is_right, steps > xp.data_bits // 2 - 2)


def _means(
    xp: Xp, a: Matrix, start: Scalar, most: Scalar, turn: Scalar
) -> tuple[Matrix, Condition, Scalar]:
    """(P, Q) ← ((P + Q)/2, 2 P T), with T = (P + Q)⁻¹ Q, from μ² = `start`.

    It returns the limit, whether that was reached, and the number of steps.
    """
    roundoff, mu = 2.0**-xp.precision.bits, xp.sqrt(start)
    # For W = 2T − I, the mean of the next P and Q is off by P W⁴/8, and its derivative by W³.
    small = roundoff ** (1 / 3) if xp.context.differentiated else (4 * roundoff) ** 0.25
    # Turning μ a little puts the negative axis on the side of +π.
    angle, inverse = turn + 2.0 ** -(cut_bits(xp.data_bits) + 1), 1 / mu
    if xp.is_complex(a):
        mu, inverse = (
            mu * xp.complex(1.0, angle),
            xp.complex(1.0, -angle) * (inverse / (1 + angle * angle)),
        )

    def step(state: Any) -> Any:
        _, p, q, steps = state
        t = xp.solve(total := p + q, q)
        goes_on = xp.norm(xp.plus_diagonal(2 * t, -1.0)) > small
        return goes_on, 0.5 * total, (2 * p) @ t, steps + 1

    first = xp.plus_diagonal(xp.broadcast_to(0.0, MATRIX, xp.kind_of(a)), mu)
    goes_on, p, q, steps = xp.iterate(step, (True, first, a * inverse, 0.0), most)
    return 0.5 * (p + q), xp.logical_not(goes_on), steps


def _largest_row(xp: Xp, x: Matrix) -> Scalar:
    return xp.max(xp.sum(xp.abs(x), axis=-1))


SQUARE_ROOT = Program("sqrtm", square_root, takes_singular=True)
