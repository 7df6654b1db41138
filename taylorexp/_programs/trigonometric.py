"""cos(A) and sin(A), by Taylor polynomials and the double-angle formulas on C = cos − I and S."""

from __future__ import annotations

from typing import Any

from .._machine.program import Program
from .._schemes.related import trigonometric_ladder
from .cancellation import marked
from .scaling import Scaled, doubled, scale
from .tables import Evaluation

# Doubling the cosine alone can quadruple its error each time; with the sine it only doubles.
_COSINE_ALONE = 2


def cosine(xp: Any, a: Any) -> Any:
    scaled = scale(xp, a, trigonometric_ladder(xp.precision))

    def alone() -> Any:
        return doubled(xp, scaled, lambda c: (2 * c) @ c + 4 * c, _series(xp, scaled)["cos"])

    c = xp.branch(scaled.squarings > _COSINE_ALONE, lambda: _one_of_both(xp, scaled, 0), alone)
    return xp.plus_diagonal(c, 1.0)


def sine(xp: Any, a: Any) -> Any:
    scaled = scale(xp, a, trigonometric_ladder(xp.precision))
    return xp.branch(
        scaled.squarings > 0,
        lambda: _one_of_both(xp, scaled, 1),
        lambda: _series(xp, scaled)["sin"],
    )


def _series(xp: Any, scaled: Scaled) -> Evaluation:
    return Evaluation(xp, trigonometric_ladder(xp.precision).schemes[0], scaled.x, scaled.square)


def _one_of_both(xp: Any, scaled: Scaled, which: int) -> Any:
    def double_angle(state: tuple[Any, Any]) -> tuple[Any, Any]:
        """The real and imaginary parts of (I + C + iS)², which make it as stable as a squaring."""
        c, s = state
        return c @ c + (-s @ s + 2 * c), c @ s + (s @ c + 2 * s)

    series = _series(xp, scaled)
    pair = doubled(xp, scaled, double_angle, (series["cos"], series["sin"]))
    return marked(
        xp, pair[which], lambda: xp.plus_diagonal(pair[0] + pair[1], 1.0), scaled.given_norm
    )


COSINE = Program("cosm", cosine, takes_engine=False, marks=0)
SINE = Program("sinm", sine, takes_engine=False, marks=0)
