"""The form that every scheme is written in, and the form that the engines run it in."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import lru_cache
from itertools import zip_longest
from math import isqrt
from types import MappingProxyType
from typing import Any, NamedTuple

from .._lazy import cached_property

# Earlier results by name, "I" and "A" among them. A string keeps more digits than a float.
Combination = Mapping[str, str | int | Fraction]
# Weights of A and of the results of the steps so far, in order.
Row = tuple[float, ...]

SOLVE_COST = Fraction(4, 3)


class Step(NamedTuple):
    """One product: `name = left @ right + plus`."""

    name: str
    left: Combination
    right: Combination
    plus: Combination = MappingProxyType({})


SQUARE = Step("A2", {"A": 1}, {"A": 1})
CUBE = Step("A3", {"A2": 1}, {"A": 1})


class Table(NamedTuple):
    """A scheme rearranged so that no step forms I, which would round small entries away.

    Its value is `constant I + result`, or `constant I + (I + denominator)^-1 result`.
    """

    steps: tuple[tuple[Row, Row, Row], ...]
    constant: float
    result: Row
    denominator: Row | None


class Scheme:
    """A polynomial, or a quotient of two, as a table of products.

    It matches its function's series through `order`. The value is `result`, by default the last
    step. `thetas` maps the bits of a precision to the largest norm that the scheme serves there.
    """

    def __init__(
        self,
        order: int,
        steps: Sequence[Step],
        result: Combination | None = None,
        denominator: Combination | None = None,
        thetas: Mapping[int, float] | None = None,
    ) -> None:
        self.order = order
        self.steps = tuple(steps)
        self.result: Combination = {steps[-1].name: 1} if result is None else result
        self.denominator = denominator
        self.thetas = thetas or {}

    @property
    def cost(self) -> Fraction:
        """In matrix products."""
        return Fraction(len(self.steps)) + (SOLVE_COST if self.denominator else 0)

    def expand(self, number: Callable[[Any], Any] = Fraction) -> tuple[list[Any], list[Any]]:
        """Numerator and denominator, lowest degree first, in the arithmetic of `number`."""
        known = {"I": [number(1)], "A": [number(0), number(1)]}

        def polynomial(combination: Combination) -> list[Any]:
            terms = ([number(c) * x for x in known[name]] for name, c in combination.items())
            return add_polynomials(*terms)

        for name, left, right, plus in self.steps:
            product = multiply_polynomials(polynomial(left), polynomial(right))
            known[name] = add_polynomials(product, polynomial(plus))
        return polynomial(self.result), polynomial(self.denominator or {"I": 1})

    @cached_property
    def table(self) -> Table:
        # Each result is held as its multiple of I, known here, and the rest, known at run time.
        constants = {"A": Fraction(0)}

        def split(combination: Combination) -> tuple[Fraction, list[Any]]:
            weights = {name: Fraction(c) for name, c in combination.items()}
            constant = weights.pop("I", Fraction(0))
            constant += sum(c * constants[name] for name, c in weights.items())
            return constant, [weights.get(name, 0) for name in constants]

        steps = []
        for step in self.steps:
            (l0, left), (r0, right), (p0, plus) = map(split, step[1:])
            weights = zip(left, right, plus, strict=True)
            plus = [p + l0 * y + r0 * x if x or y else p for x, y, p in weights]
            steps.append((_rounded(left), _rounded(right), _rounded(plus)))
            constants[step.name] = l0 * r0 + p0
        constant, result = split(self.result)
        if self.denominator is None:
            return Table(tuple(steps), float(constant), _rounded(result), None)
        one, below = split(self.denominator)
        constant /= one
        result = [(r - constant * b) / one for r, b in zip(result, below, strict=True)]
        below = [b / one for b in below]
        return Table(tuple(steps), float(constant), _rounded(result), _rounded(below))


def square_root(x: int) -> Fraction:
    """To 30 decimals."""
    return Fraction(isqrt(x * 10**60), 10**30)


def _rounded(weights: Sequence[Fraction]) -> Row:
    return tuple(map(float, weights))


@lru_cache(maxsize=1024)
def sole_term(row: Row) -> int | None:
    """The index of the result that `row` merely names, if that is all it does."""
    used = [index for index, weight in enumerate(row) if weight]
    return used[0] if len(used) == 1 and row[used[0]] == 1 else None


def terms(row: Row) -> list[tuple[int, float]]:
    """The indices and weights that count, highest power first so that small terms add up first."""
    return [(index, weight) for index, weight in enumerate(row) if weight][::-1]


def add_polynomials(*polynomials: Sequence[Any]) -> list[Any]:
    return [sum(column) for column in zip_longest(*polynomials, fillvalue=0)]


def multiply_polynomials(p: Sequence[Any], q: Sequence[Any]) -> list[Any]:
    product = [0 * p[0]] * (len(p) + len(q) - 1)
    for i, x in enumerate(p):
        for j, y in enumerate(q):
            product[i + j] += x * y
    return product
