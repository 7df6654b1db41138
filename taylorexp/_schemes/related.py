"""Tables for the relatives of the exponential: Ψ(9), the cosine and sine, and the φ functions."""

from __future__ import annotations

import math
from fractions import Fraction
from functools import cache, lru_cache
from typing import NamedTuple

from .baselines import paterson_stockmeyer_steps
from .degree_eight import degree_eight_steps
from .ladder import SINGLE, Ladder, Precision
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


class Trigonometric(NamedTuple):
    cosine: Scheme
    sine: Scheme
    both: Scheme


@cache
def trigonometric() -> Trigonometric:
    """Degrees 16 and 17, each from a polynomial of degree 8 in A². Their results: cos and sin."""

    def in_square(name: str, first: int) -> list[Step]:
        series = [Fraction((-1) ** k, math.factorial(2 * k + first)) for k in range(9)]
        return degree_eight_steps(series, name, "A2", "A4")

    powers = [SQUARE, Step("A4", {"A2": 1}, {"A2": 1})]
    cosine = in_square("cos", 0)
    sine = [*in_square("sinc", 1), Step("sin", {"A": 1}, {"sinc": 1})]
    return Trigonometric(
        Scheme(17, powers + cosine), Scheme(18, powers + sine), Scheme(17, powers + cosine + sine)
    )


@cache
def trigonometric_ladder(precision: Precision) -> Ladder:
    # The first term left out is within u of the first term of cos - I. Past 2, terms would cancel.
    theta = min(2.0, (2.0**-precision.bits * math.factorial(18) / 2) ** (1 / 16))
    return Ladder((trigonometric().both,), (theta,), precision.headroom)


@lru_cache(maxsize=32)
def phi_ladder(k: int, precision: Precision) -> Ladder:
    """One scheme, whose last results are j! φ_j for j = k down to 0."""
    degree = 9 if precision == SINGLE else 16
    series = [Fraction(math.factorial(k), math.factorial(k + j)) for j in range(degree + 1)]
    steps, _ = paterson_stockmeyer_steps(series)
    for j in range(k, 0, -1):
        steps.append(Step(f"phi{j - 1}", {"A": Fraction(1, j)}, {steps[-1].name: 1}, {"I": 1}))
    theta = taylor_series(degree + 1).threshold(2.0**-precision.bits)
    rows = [(0.0,) * (len(steps) - j) + (*phi_doubling_weights(j)[::-1],) for j in range(k, 0, -1)]
    # 1/k! is two factors where one would underflow, though φ_k need not.
    whole = math.factorial(k)
    factors = (
        (1 / whole,) if whole.bit_length() < precision.max_exponent - 2 else (whole**-0.5,) * 2
    )
    scheme = Scheme(degree + 1, steps)
    return Ladder((scheme,), (theta,), precision.headroom, True, tuple(rows), factors)


def phi_doubling_weights(j: int) -> list[float]:
    """w_1 to w_j in P_j(2X) = 2^-j e^X P_j(X) + Σ w_i P_i(X), where P_i = i! φ_i.

    The rule is Skaflestad and Wright's (2009). Its weights are positive, so nothing cancels.
    """
    return [math.comb(j, i) / 2**j for i in range(1, j + 1)]
