"""θ: the largest norm at which an approximant's relative backward error is within a tolerance."""

from __future__ import annotations

import math
from collections.abc import Sequence
from decimal import Context, Decimal, localcontext
from fractions import Fraction
from functools import lru_cache
from operator import mul

import numpy as np

from .table import Scheme, add_polynomials, multiply_polynomials

_TERMS = 150


class ErrorSeries:
    """The majorant Σ |c_k| θ^(k-1), where Σ c_k x^k = log(e^-x p(x) / q(x)) starts past `order`."""

    def __init__(self, order: int, p: Sequence[Fraction], q: Sequence[Fraction]) -> None:
        self.order = order
        # The division below cancels about a third of a digit for each order.
        with localcontext(Context(prec=40 + order // 2)):
            top, below = ([Decimal(c.numerator) / c.denominator for c in r] for r in (p, q))
            # The derivative of the series is (p'q - pq' - pq) / pq.
            product = multiply_polynomials(top, below)
            slope = add_polynomials(
                multiply_polynomials(_derivative(top), below),
                [-c for c in multiply_polynomials(top, _derivative(below))],
                [-c for c in product],
            )[order:]
            quotient: list[Decimal] = []
            tail = product[1:]
            for k in range(max(_TERMS, 2 * order + 50) - order):
                known = sum(map(mul, tail, reversed(quotient)))
                quotient.append(((slope[k] if k < len(slope) else 0) - known) / product[0])
        self._powers = np.array([order + k for k, c in enumerate(quotient) if c], dtype=float)
        self._logs = np.array([_log(c) for c in quotient if c]) - np.log(self._powers + 1)

    def threshold(self, tol: float) -> float:
        """Solves by Newton's method in log θ, where the majorant's logarithm is convex."""
        target = math.log(tol)
        # No term alone may pass the tolerance, so the iteration starts above the root.
        log_theta = float(np.min((target - self._logs) / self._powers))
        step = math.inf
        while step > 1e-12:
            with np.errstate(under="ignore"):
                parts = np.exp(self._logs + self._powers * log_theta - target)
                step = float(math.log(parts.sum()) * parts.sum() / (parts * self._powers).sum())
            log_theta -= step
        return math.exp(log_theta)


def _derivative(p: Sequence[Decimal]) -> list[Decimal]:
    return [k * c for k, c in enumerate(p)][1:] or [Decimal(0)]


def _log(c: Decimal) -> float:
    """log |c|, for c far outside the range of floats too."""
    mantissa, exponent = f"{c.copy_abs():.17e}".split("e")
    return math.log(float(mantissa)) + int(exponent) * math.log(10)


def taylor_coefficients(degree: int) -> list[Fraction]:
    return [Fraction(1, math.factorial(k)) for k in range(degree + 1)]


def pade_coefficients(m: int) -> list[Fraction]:
    """Of p, where p(x) / p(-x) is the diagonal Padé approximant of order 2m."""
    return [Fraction(math.comb(m, j), math.perm(2 * m, j)) for j in range(m + 1)]


@lru_cache(maxsize=64)
def taylor_series(degree: int) -> ErrorSeries:
    return ErrorSeries(degree, taylor_coefficients(degree), [Fraction(1)])


@lru_cache(maxsize=64)
def pade_series(order: int) -> ErrorSeries:
    p = pade_coefficients(order // 2)
    return ErrorSeries(order, p, [-c if j % 2 else c for j, c in enumerate(p)])


@lru_cache(maxsize=64)
def scheme_series(scheme: Scheme) -> ErrorSeries:
    return ErrorSeries(scheme.order, *scheme.expand())


@lru_cache(maxsize=512)
def far_entry_allowance(order: int, steps: int) -> float:
    """The least r for which scaling as if the norm were a + r serves an entry `steps` away.

    With m the order, d the steps and s squarings, that entry's relative error is about
    u (2^s θ)^-m Σ_j C(d, j) (m + 1)! / (m + 1 - j)! a^(m + 1 - j). It may be 8 (d + 1 + a) u.
    """
    norms = np.geomspace(1e-3, 1e3, 200)
    walks = [float(math.comb(steps, j) * math.perm(order + 1, j)) for j in range(order + 2)]
    needed = (np.polyval(walks, norms) / (8 * (steps + 1 + norms))) ** (1 / order)
    return round(max(0.1, float((needed - norms).max())), 1)
