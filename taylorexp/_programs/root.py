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
from .cancellation import largest_row, size_of_terms
from .normal_form import NormalForm, in_normal_form, typical_eigenvalue
from .singular import identity, is_near_singular_if, null_projector

# An iteration is unstable where P + Q comes near to singular. Another μ seldom does so too.
_ATTEMPTS, _NEXT_START = 4, 2.7
# An eigenvalue on the negative axis takes dozens of steps, and so often meets that. Later attempts
# turn a complex μ by these angles. That moves the cut, so they must agree with the first attempt.
_FIRST_TURN, _NEXT_TURN = 1 / 8, 1 / 4
# In so few steps no eigenvalue is under about 1e-4 of the largest.
_FEW_STEPS = 8
# A step scales the eigenvalues by at most this. At 8 the residual grows up to sevenfold.
_MOST_SCALING = 4.0


def cut_bits(bits: int) -> int:
    """An eigenvalue within 2^−this of the negative axis, in angle, counts as on it."""
    return 40 if bits > 24 else 16


class Root(NamedTuple):
    x: Matrix
    is_right: Condition
    # Those that the unscaled iteration would take: about 3 + log₄(largest eigenvalue / least).
    steps: Scalar


class Moduli(NamedTuple):
    """The eigenvalues' moduli lie from about `largest / ratio` to about `largest`."""

    largest: Scalar
    ratio: Scalar


def moduli_of(xp: Xp, a: Matrix, form: NormalForm) -> Moduli:
    """The ratio takes a solve. It is left at 1 where the eigenvalues cluster about their mean.

    So it is for a triangular matrix, whose small entries a scaled step would lose.
    """
    largest = typical_eigenvalue(xp, a)
    is_spread = xp.sum(xp.real(xp.diagonal(a))) < largest * xp.setting(0.75 * xp.n)
    is_spread = is_spread & xp.logical_not(form.is_triangular)

    def measured() -> Scalar:
        ratio = largest * typical_eigenvalue(xp, xp.solve(a, identity(xp, a)))
        return xp.where(is_spread & (ratio > 1) & (ratio < 4.0**xp.precision.bits), ratio, 1.0)

    return Moduli(largest, xp.branch(is_spread, measured, 1.0))


def may_be_singular(xp: Xp, steps: Scalar) -> Condition:
    """Whether a root took as many steps as an eigenvalue of about u would need."""
    return steps > xp.data_bits // 2 - 2


def square_root(xp: Xp, a: Matrix) -> Matrix:
    form = in_normal_form(xp, a)
    b, null = form.b, None
    if xp.context.is_last_resort:
        null = null_projector(xp, b, is_near_singular_if(xp, form.is_finite, b))
    regular = b if null is None else b + null
    x, is_right, steps = root(xp, regular, moduli_of(xp, regular, form), form.is_triangular)
    # Near a singular matrix the root is as accurate as the entries allow, but not its derivative.
    is_suspect = xp.logical_not(is_right) | (
        xp.context.differentiated and may_be_singular(xp, steps)
    )
    is_singular = null is None and is_near_singular_if(xp, is_suspect & form.is_finite, b)
    xp.flag(xp.logical_not(is_right) & form.is_finite, Status.NOT_CONVERGED)
    xp.flag(is_singular, Status.NEAR_SINGULAR)
    flag_near_half_turn(xp, b, steps)
    if xp.context.differentiated and not xp.context.is_last_resort:
        # The iteration loses digits of the derivative that such a matrix's entries settle.
        is_settled = form.is_triangular | form.is_graded
        is_spread = steps > xp.precision.bits // 6 + 3
        xp.flag(is_settled & is_spread & form.is_finite, Status.NOT_CONVERGED)
    return form.restored((x if null is None else x - x @ null) * xp.power_of_two(form.exponent))


def flag_near_half_turn(xp: Xp, b: Matrix, steps: Scalar) -> None:
    """In single precision, flag a real matrix with an eigenvalue within about 0.14 of −1.

    The rounding of a rotation is magnified by π over that gap. The remedy removes it first.
    """
    if xp.precision.bits > 24 or xp.context.is_last_resort or xp.is_complex(b):
        return

    def is_near() -> Condition:
        w = xp.abs(xp.solve(xp.plus_diagonal(b, 1.0), identity(xp, b)))
        return may_be_near & (xp.sum(w * xp.adjoint(w)) > 100.0)

    may_be_near = (steps > 5) & (xp.min(xp.diagonal(b)) < 0)
    xp.flag(xp.branch(may_be_near, is_near, False), Status.NOT_CONVERGED)


def root(
    xp: Xp, a: Matrix, moduli: Moduli, is_triangular: Condition, most: float | None = None
) -> Root:
    """Of a matrix in normal form, in at `most` so many steps."""
    bits, n = xp.precision.bits, xp.n
    # Each step doubles an eigenvalue's angle from the cut, or the root of a small one.
    most = cut_bits(bits) + 7.0 if most is None else most
    # The residual that the rounding of a good root leaves, with a margin of about ten.
    allowed = xp.setting((24 + 6 * math.sqrt(n)) * 2.0**-bits)

    def attempt(state: Any) -> Any:
        _, first, _, start, _, turn = state
        x, has_converged, steps = _means(xp, a, Moduli(start, moduli.ratio), most, turn)
        terms = size_of_terms(xp, x, x)
        residual = xp.abs(x @ x - a)
        is_right = has_converged & (largest_row(xp, residual) <= allowed * terms)

        def has_mixed_blocks() -> Condition:
            has_zeros = (steps > _FEW_STEPS) & (xp.min_off_diagonal(xp.abs(a)) <= 0)
            return has_zeros & xp.logical_not(_keeps_small_rows(xp, x, residual, 32 * allowed))

        is_right = is_right & xp.logical_not(xp.branch(steps > _FEW_STEPS, has_mixed_blocks, False))
        if xp.is_complex(a):
            is_same = (turn <= 0) | (xp.norm(x - first) <= 2.0 ** (-bits / 2) * xp.norm(x))
            if xp.context.differentiated:  # each step near the cut doubles the derivative's error
                is_same = is_same & ((turn > 0) | (steps <= bits // 4 + 4))
            is_right = is_right & is_same
            x = xp.where(is_right | (turn <= 0), x, first)
            turn = xp.where(turn > 0, _NEXT_TURN * turn, xp.where(has_converged, _FIRST_TURN, 0.0))
        again = xp.logical_not(is_right) & has_converged
        # Where X X cancels heavily, a small residual proves too little.
        is_proof = is_triangular | (terms <= xp.setting(8 * math.sqrt(n)) * largest_row(xp, a))
        return again, x, is_right & is_proof, _NEXT_START * start, steps, turn

    start = 0.7 * moduli.largest  # not 1, which a half turn would meet at once
    _, x, is_right, _, steps, _ = xp.iterate(attempt, (True, a, False, start, 0.0, 0.0), _ATTEMPTS)
    return Root(x, is_right, steps)


def _means(
    xp: Xp, a: Matrix, moduli: Moduli, most: Scalar, turn: Scalar
) -> tuple[Matrix, Condition, Scalar]:
    """(P, Q) ← ((P + Q)/2, 2 P T), with T = (P + Q)⁻¹ Q, from (μI, A/μ).

    Each eigenvalue r of P⁻¹Q goes to 4r / (1 + r)², which is at most 1. So a step starts from
    (P/√s, Q√s), which has the same limit, and whose r are nearer to being centred on 1.
    It returns the limit, whether that was reached, and the number of steps.
    """

    def scaling(ratio: Scalar) -> Scalar:
        return xp.minimum(xp.sqrt(ratio), _MOST_SCALING)

    roundoff, s = 2.0**-xp.precision.bits, scaling(moduli.ratio)
    mu = xp.sqrt(moduli.largest / s)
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
        _, p, q, ratio, s, steps, scaled = state
        t = xp.solve(total := p + q, q)
        goes_on = xp.norm(xp.plus_diagonal(2 * t, -1.0)) > small
        ratio = 0.25 * (ratio / s + s / ratio) + 0.5
        root_s = xp.sqrt(s := xp.where(goes_on, scaling(ratio), 1.0))
        p, q = total * (0.5 / root_s), (p * (2 * root_s)) @ t
        return goes_on, p, q, ratio, s, steps + 1, scaled * s

    first = xp.plus_diagonal(xp.broadcast_to(0.0, MATRIX, xp.kind_of(a)), mu)
    start = True, first, a * inverse, moduli.ratio, s, 0.0, s
    goes_on, p, q, _, _, taken, scaled = xp.iterate(step, start, most)
    steps = taken + 0.5 * xp.ceil_log2(scaled)
    return 0.5 * (p + q), xp.logical_not(goes_on) & (steps <= most), steps


def _keeps_small_rows(xp: Xp, x: Matrix, residual: Matrix, allowed: Scalar) -> Condition:
    """Whether each row and column of the residual is small beside its own terms.

    In a block triangle, pivoting can mix a large block into a small one, which no norm shows.
    """

    def has_bad_row(x: Matrix, residual: Matrix) -> Condition:
        terms = xp.sum(x * xp.as_row(xp.sum(x, axis=-1)), axis=-1)
        return xp.any(xp.sum(residual, axis=-1) > allowed * terms + xp.precision.least_normal)

    sizes = xp.abs(x)
    has_bad_column = has_bad_row(xp.adjoint(sizes), xp.adjoint(residual))
    return xp.logical_not(has_bad_row(sizes, residual) | has_bad_column)


SQUARE_ROOT = Program("sqrtm", square_root, takes_singular=True)
