"""The principal square root, as the limit of the arithmetic and harmonic means of μI and A/μ.

A result that cannot be vouched for is all NaN. The CPU then makes it again in a Schur basis.
"""

from __future__ import annotations

import math
from typing import Any

from .._language.trace import MATRIX
from .normal_form import in_normal_form, typical_eigenvalue

# An iteration is unstable where P + Q comes near to singular. Another μ seldom does so too.
_ATTEMPTS, _NEXT_START = 4, 2.7
# An eigenvalue on the negative axis takes dozens of steps, and so often meets that. Later attempts
# turn a complex μ by these angles. That moves the cut, so they must agree with the first attempt.
_FIRST_TURN, _NEXT_TURN = 1 / 8, 1 / 4


def cut_bits(bits: int) -> int:
    """An eigenvalue within 2^−this of the negative axis, in angle, counts as on it."""
    return 40 if bits > 24 else 16


def square_root(xp: Any, a: Any, strict: bool = False) -> Any:
    """If `strict`, an eigenvalue that rounding could move to 0 gives NaN, for a derivative."""
    form, most = in_normal_form(xp, a), xp.precision.bits // 2 - 2.0
    is_strict = strict and xp.context.differentiated
    x, is_right = root(xp, form.b, form.is_triangular, most if is_strict else None, not is_strict)
    return form.restored(x * xp.power_of_two(form.exponent), is_right)


def root(
    xp: Any, a: Any, is_triangular: Any, most: Any = None, may_be_singular: bool = False
) -> tuple[Any, Any]:
    """Of a matrix in normal form, in at `most` so many steps; and whether it is right."""
    bits, n = xp.precision.bits, xp.n
    # Each step doubles an eigenvalue's angle from the cut, or the root of a small one.
    most = cut_bits(bits) + 7.0 if most is None else most
    # The residual that the rounding of a good root leaves, with a margin of about ten.
    allowed = xp.setting((24 + 6 * math.sqrt(n)) * 2.0**-bits)

    def attempt(state: Any) -> Any:
        _, first, _, start, steps, turn = state
        x, has_converged = _means(xp, a, start, steps, turn)
        terms = _largest_row(xp, xp.abs(x) * xp.as_row(xp.sum(xp.abs(x), axis=-1)))  # ‖ |X| |X| ‖
        is_right = _largest_row(xp, x @ x - a) <= allowed * terms
        # On a null space Q stays put, but for noise that doubles at each step. So stop it early.
        stops_early = may_be_singular and xp.logical_not(has_converged) & (steps >= most)
        is_right = is_right & (has_converged | (may_be_singular and steps < most))
        if xp.is_complex(a):
            is_same = (turn <= 0) | (xp.norm(x - first) <= 2.0 ** (-bits / 2) * xp.norm(x))
            is_right = is_right & is_same
            x = xp.where(is_right | (turn <= 0), x, first)
            turn = xp.where(turn > 0, _NEXT_TURN * turn, xp.where(has_converged, _FIRST_TURN, 0.0))
        again = xp.logical_not(is_right) & (has_converged | stops_early)
        # Where X X cancels heavily, a small residual proves too little.
        is_proof = is_triangular | (terms <= xp.setting(8 * math.sqrt(n)) * _largest_row(xp, a))
        steps = xp.where(stops_early, bits // 2 - 2, steps)
        start = xp.where(stops_early, start, _NEXT_START * start)
        return again, x, is_right & is_proof, start, steps, turn

    start = 0.7 * typical_eigenvalue(xp, a)  # not 1, which a half turn would meet at once
    _, x, is_right, *_ = xp.iterate(attempt, (True, a, False, start, most, 0.0), _ATTEMPTS)
    return x, is_right


def _means(xp: Any, a: Any, start: Any, most: Any, turn: Any) -> tuple[Any, Any]:
    """(P, Q) ← ((P + Q)/2, 2 P T), with T = (P + Q)⁻¹ Q, from μ² = `start`."""
    roundoff, mu = 2.0**-xp.precision.bits, xp.sqrt(start)
    # For W = 2T − I, the mean of the next P and Q is off by P W⁴/8, and its derivative by W³.
    small = roundoff ** (1 / 3) if xp.context.differentiated else (4 * roundoff) ** 0.25
    # Turning μ a little puts the negative axis on the side of +π.
    angle, inverse = turn + 2.0 ** -(cut_bits(xp.precision.bits) + 1), 1 / mu
    if xp.is_complex(a):
        mu, inverse = (
            mu * xp.complex(1.0, angle),
            xp.complex(1.0, -angle) * (inverse / (1 + angle * angle)),
        )

    def step(state: Any) -> Any:
        _, p, q = state
        t = xp.solve(total := p + q, q)
        return xp.norm(xp.plus_diagonal(2 * t, -1.0)) > small, 0.5 * total, (2 * p) @ t

    first = xp.plus_diagonal(xp.broadcast_to(0.0, MATRIX, a.kind), mu)
    goes_on, p, q = xp.iterate(step, (True, first, a * inverse), most)
    return xp.where(goes_on, q, 0.5 * (p + q)), xp.logical_not(goes_on)


def _largest_row(xp: Any, x: Any) -> Any:
    return xp.max(xp.sum(xp.abs(x), axis=-1))
