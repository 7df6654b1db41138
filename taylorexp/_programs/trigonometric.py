"""cos(A) and sin(A), by Taylor polynomials and the double-angle formulas on C = cos − I and S."""

from __future__ import annotations

from functools import partial

from .._language.program import Program
from .._language.protocol import Matrix, Scalar, Xp
from .._language.status import Status
from .._schemes.ladder import Ladder
from .._schemes.related import trigonometric_ladder
from .cancellation import is_too_much, largest_on_diagonal
from .scaling import Scaled, scale
from .squaring import doubled_and_checked
from .tables import Evaluation

# Doubling the cosine alone can quadruple its error each time; with the sine it only doubles.
_COSINE_ALONE = 2
Pair = tuple[Matrix, Matrix]  # C and S


def cosine(xp: Xp, a: Matrix) -> Matrix:
    scaled = scale(xp, a, _ladder(xp))

    def alone() -> Matrix:
        cos, size = _series(xp, scaled)["cos"], partial(largest_on_diagonal, plus=1.0)
        return doubled_and_checked(xp, scaled, lambda _, c: (2 * c) @ c + 4 * c, cos, size)

    needs_sine = xp.context.will_widen or scaled.squarings > _COSINE_ALONE
    return xp.plus_diagonal(xp.branch(needs_sine, lambda: _both(xp, scaled)[0], alone), 1.0)


def sine(xp: Xp, a: Matrix) -> Matrix:
    scaled = scale(xp, a, _ladder(xp))

    def with_no_doubling() -> Matrix:
        xp.flag(is_too_much(scaled.first_ratio, 1.0), Status.CANCELLED)
        return _series(xp, scaled)["sin"]

    needs_cosine = xp.context.will_widen or scaled.squarings > 0
    return xp.branch(needs_cosine, lambda: _both(xp, scaled)[1], with_no_doubling)


def _ladder(xp: Xp) -> Ladder:
    return trigonometric_ladder(xp.precision, xp.context.will_widen)


def _series(xp: Xp, scaled: Scaled) -> Evaluation:
    return Evaluation(xp, _ladder(xp).schemes[0], scaled.x, scaled.square)


def _both(xp: Xp, scaled: Scaled) -> Pair:
    series = _series(xp, scaled)
    pair = series["cos"], series["sin"]
    return doubled_and_checked(xp, scaled, _double_angle, pair, _diagonal_size)


def _double_angle(xp: Xp, pair: Pair) -> Pair:
    """The real and imaginary parts of (I + C + iS)², which make it as stable as a squaring."""
    c, s = pair
    return c @ c + (-s @ s + 2 * c), c @ s + (s @ c + 2 * s)


def _diagonal_size(xp: Xp, pair: Pair) -> Scalar:
    return xp.maximum(largest_on_diagonal(xp, pair[0], 1.0), largest_on_diagonal(xp, pair[1]))


COSINE = Program("cosm", cosine, takes_engine=False)
SINE = Program("sinm", sine, takes_engine=False)
