"""Which schemes a method uses at a given tolerance, from the cheapest to the one that squares."""

from __future__ import annotations

import math
from functools import cache, lru_cache
from typing import NamedTuple

from . import baselines, taylor
from .table import SQUARE, Scheme
from .thresholds import far_entry_allowance, scheme_series

METHODS = ("auto", "bader-blanes-casas", "paterson-stockmeyer", "pade")
# Up to this size, every entry of a matrix that is not negative off its diagonal keeps its digits.
FAR_ENTRIES_UP_TO = 64


class Precision(NamedTuple):
    bits: int
    max_exponent: int

    @property
    def itemsize(self) -> int:
        return 4 if self.bits == 24 else 8

    @property
    def headroom(self) -> int:
        """No cube of a matrix of norm 2^headroom overflows."""
        return self.max_exponent // 3

    @property
    def least_normal(self) -> float:
        return 2.0 ** (2 - self.max_exponent)


SINGLE = Precision(24, 128)
DOUBLE = Precision(53, 1024)


class Ladder(NamedTuple):
    """Schemes of rising cost, each with the largest norm that it serves without squaring.

    A² is formed before the scaling is settled, once the norm is at most 2^`headroom`. A ladder that
    is `entrywise` spends more on the matrices whose small entries need it.
    """

    schemes: tuple[Scheme, ...]
    thetas: tuple[float, ...]
    headroom: int
    entrywise: bool = False

    @property
    def square_above(self) -> float:
        """The norm past which the scheme begins with A²."""
        return -1.0 if SQUARE in self.schemes[0].steps[:1] else self.thetas[0]

    def path_allowance(self, n: int, derivative: bool) -> float:
        """What to add to a norm, for the entry that is farthest away in the matrix's graph."""
        if not self.entrywise or n > FAR_ENTRIES_UP_TO:
            return 0.0
        return far_entry_allowance(self.schemes[-1].order, longest_walk(n, derivative))


def longest_walk(n: int, derivative: bool) -> int:
    """A derivative's walks are two paths, and the direction's entry between them."""
    steps = min(n, FAR_ENTRIES_UP_TO) - 1
    return 2 * steps + 1 if derivative else steps


def short_ladder(scheme: Scheme, precision: Precision) -> Ladder:
    """For double-double, where each product takes long to compile and more squarings do no harm.

    The scheme matches the Taylor series of its function up to order 4.
    """
    return Ladder((scheme,), (taylor.DEGREE_4.thetas[precision.bits],), precision.headroom)


@cache
def schemes_of(method: str) -> tuple[Scheme, ...]:
    if method == "pade":
        return tuple(map(baselines.pade, baselines.PADE_ORDERS))
    if method == "paterson-stockmeyer":
        return tuple(map(baselines.paterson_stockmeyer, baselines.PATERSON_STOCKMEYER_DEGREES))
    return taylor.PAPER if method == "bader-blanes-casas" else taylor.PAPER + taylor.LATER


@lru_cache(maxsize=256)
def ladder_for(method: str, precision: Precision, tol: float | None = None) -> Ladder:
    roundoff = 2.0**-precision.bits
    tol = max(tol or 0.0, roundoff)

    def theta(scheme: Scheme) -> float:
        stored = scheme.thetas.get(precision.bits) if tol == roundoff else None
        return stored or scheme_series(scheme).threshold(tol)

    thetas = {scheme: theta(scheme) for scheme in schemes_of(method)}
    # A squaring doubles θ for one product, so the top scheme has the largest θ / 2^cost.
    top = max(
        (scheme for scheme in thetas if SQUARE in scheme.steps[:1]),
        key=lambda scheme: math.log2(thetas[scheme]) - scheme.cost,
    )
    rungs: list[Scheme] = []
    for scheme in sorted(thetas, key=lambda scheme: (scheme.cost, -thetas[scheme])):
        if scheme.cost <= top.cost and (not rungs or thetas[scheme] > thetas[rungs[-1]]):
            rungs.append(scheme)
    # A huge matrix with a small square would make a Padé denominator singular to rounding.
    headroom = precision.bits // 3 if top.denominator else precision.headroom
    entrywise = method == "auto" and tol == roundoff
    return Ladder(tuple(rungs), tuple(thetas[scheme] for scheme in rungs), headroom, entrywise)
