"""Tables for the relatives of the exponential: Ψ(9), the cosine and sine, and the φ functions."""

from __future__ import annotations

import math
from fractions import Fraction
from functools import cache, lru_cache

from .baselines import paterson_stockmeyer_steps
from .degree_eight import degree_eight_steps
from .ladder import SINGLE, Ladder, Precision, short_ladder
from .table import SQUARE, Scheme, Step, square_root
from .thresholds import taylor_series

_ROOT = square_root(7)
_B = {"I": (6 * _ROOT - 5) / 32, "A": Fraction(-1, 4), "A2": Fraction(-1)}
# The paper's x1 to x9, in the places where they are exact: its formula is misprinted.
GEOMETRIC_9 = Scheme(
    8,
    [
        SQUARE,
        Step("A4", _B, _B, {"I": 3 * (169 + 20 * _ROOT) / 1024, "A": 3 * (5 + 2 * _ROOT) / 64}),
        Step(
            "T",
            {"A2": 3 * _ROOT / 4, "A4": 1},
            {"A4": 1},
            {"I": "1695/4096", "A": "267/512", "A2": "21/64"},
        ),
    ],
)


@cache
def trigonometric_ladder(precision: Precision, is_short: bool = False) -> Ladder:
    """One scheme, with the results cos and sin. Each is a polynomial of degree 8 in A²."""
    if is_short:
        cos = Step("cos", {"A2": 1}, {"I": "-1/2", "A2": "1/24"}, {"I": 1})
        sin = Step("sin", {"A": 1}, {"I": 1, "A2": "-1/6"})
        return short_ladder(Scheme(4, [SQUARE, cos, sin]), precision)

    def in_square(name: str, first: int) -> list[Step]:
        series = [Fraction((-1) ** k, math.factorial(2 * k + first)) for k in range(9)]
        return degree_eight_steps(series, name, "A2", "A4")

    steps = [SQUARE, Step("A4", {"A2": 1}, {"A2": 1}), *in_square("cos", 0), *in_square("sinc", 1)]
    scheme = Scheme(17, [*steps, Step("sin", {"A": 1}, {"sinc": 1})])
    # The first term left out is within u of the first term of cos - I. Past 2, terms would cancel.
    theta = min(2.0, (2.0**-precision.bits * math.factorial(18) / 2) ** (1 / 16))
    return Ladder((scheme,), (theta,), precision.headroom)


@lru_cache(maxsize=32)
def phi_ladder(k: int, precision: Precision, is_short: bool = False) -> Ladder:
    """One scheme, with the results P0 to Pk, where Pj = j! φ_j = I + A P(j+1) / (j + 1)."""
    degree = 4 if is_short else 9 if precision == SINGLE else 16
    series = [Fraction(math.factorial(k), math.factorial(k + j)) for j in range(degree + 1)]
    steps, _ = paterson_stockmeyer_steps(series)
    steps[-1] = steps[-1]._replace(name=f"P{k}")
    for j in range(k, 0, -1):
        steps.append(Step(f"P{j - 1}", {"A": Fraction(1, j)}, {f"P{j}": 1}, {"I": 1}))
    if is_short:
        return short_ladder(Scheme(degree + 1, steps), precision)
    theta = taylor_series(degree + 1).threshold(2.0**-precision.bits)
    return Ladder((Scheme(degree + 1, steps),), (theta,), precision.headroom, entrywise=True)


@cache
def atanh_ladder(precision: Precision) -> Ladder:
    """One scheme, for atanh(Z) / Z = Σ Y^k / (2k + 1) in Y = Z²."""
    degree = 9 if precision == SINGLE else 16
    steps, _ = paterson_stockmeyer_steps([Fraction(1, 2 * k + 1) for k in range(degree + 1)])
    # The tail is under θ^(degree + 1) / (2 degree + 3) / (1 − θ), and θ is under 0.3.
    theta = (0.7 * (2 * degree + 3) * 2.0**-precision.bits) ** (1 / (degree + 1))
    return Ladder((Scheme(degree, steps),), (theta,), precision.headroom)
