"""The choice of a method for M x' = A x + s, from bounds and never from timing."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ..._engines.request import Request
from ..._lazy import cached_property
from ..engine import SparseEngine
from ..host import NUMPY
from ..time_stepping import LARGEST_DENSE, MOST_PRODUCTS, TooMuchWorkError
from . import structure
from .blocks import Blocks
from .shift_invert import UnsuitedError
from .system import Solver, System

# A dense multiplication takes this share of the time of a sparse one.
_DENSE_SHARE = 1 / 20
# Under so many products nothing beats the series.
_FEW_PRODUCTS = 2000
# The dense method, which is right in each component, is cheap up to so many multiplications, or
# for blocks of up to so many states. Either takes some tens of milliseconds for 10,000 states.
_CHEAP_WORK, _CHEAP_BLOCK = 1e9, 64


def compressed_rows(values: np.ndarray, *indices: np.ndarray) -> Any:
    matrix = sparse.csr_array((values, *indices), shape=(len(indices[1]) - 1,) * 2)
    matrix.eliminate_zeros()
    return matrix


class Problem:
    """From x(0) = b, where `b` and any `source` are columns."""

    def __init__(
        self, a: Any, b: np.ndarray, times: np.ndarray, request: Request, source: Any, mass: Any
    ) -> None:
        self._a, self._b, self._times, self._source, self._mass = a, b, times, source, mass
        self._engine = SparseEngine(request, NUMPY.memory)
        self._system = partial(System, a, b, times, source, mass)

    def solver(self, products: float | None) -> Solver | None:
        """Return None where the series on A is the way. It takes so many `products`, if known."""
        if len(self._b) <= LARGEST_DENSE and self._dense_is_cheap():
            return self._by_blocks
        self._products, series = self._cheapest_series(products)
        if self._products <= _FEW_PRODUCTS:
            return series
        if self._dense_is_cheap():
            return self._by_blocks
        if not self._factoring_pays():
            return self._without_factoring(series, "")
        system = self._balanced if self._as_given.may_grow else self._as_given
        if objection := system.objection_to_factoring():
            return self._without_factoring(series, objection)

        def by_factoring() -> Any:
            try:
                return system.by_factoring()
            except UnsuitedError as error:
                fallback = self._without_factoring(series, str(error))
                return (fallback or self._as_given.series(self._engine)[1])()

        return by_factoring

    @cached_property
    def _as_given(self) -> System:
        return self._system(balances=False)

    @cached_property
    def _balanced(self) -> System:
        return self._system(balances=True) if self._as_given.is_lumped else self._as_given

    @cached_property
    def _blocks(self) -> Blocks:
        return Blocks(self._a, self._b, self._source, self._mass)

    def _by_blocks(self) -> np.ndarray:
        return self._blocks.solutions(self._times)

    def _cheapest_series(self, known: float | None) -> tuple[float, Solver | None]:
        given = self._as_given
        products, series = given.series(self._engine) if known is None else (known, None)
        # No units change the diagonal.
        least = np.abs(given.rates.diagonal()).max()
        if products > _FEW_PRODUCTS and 16 * least < structure.norm_of(given.rates):
            fewer, balanced = self._balanced.series(self._engine)
            if 4 * fewer < products:
                return fewer, balanced
        return products, series

    @cached_property
    def _dense_work(self) -> float:
        """In multiplications."""
        inertia = np.abs(np.ones(1) if self._mass is None else self._mass.diagonal())
        fastest = np.max(abs(self._a).sum(1) / inertia, where=inertia > 0, initial=0)
        squarings = 8 + math.log2(np.clip(np.abs(self._times).max() * fastest, 1, 1e300))
        return len(self._times) * squarings * float((self._blocks.sizes.astype(float) ** 2).sum())

    def _dense_is_cheap(self) -> bool:
        return self._blocks.sizes.max() <= _CHEAP_BLOCK or self._dense_work <= _CHEAP_WORK

    def _factoring_pays(self) -> bool:
        """The other methods keep a master equation's small probabilities, so they go first."""
        has_tail = structure.has_rates(self._a) and not structure.is_hermitian(self._a)
        if self._products > MOST_PRODUCTS:
            blocks = self._blocks
            return not (has_tail and blocks.is_one_way and blocks.sizes.max() <= LARGEST_DENSE)
        return not has_tail and self._products > structure.cost_of_factoring(self._a)

    def _without_factoring(self, series: Solver | None, objection: str) -> Solver | None:
        largest, cost = self._blocks.sizes.max(), self._a.nnz + len(self._b)
        pays = self._products > min(_DENSE_SHARE * self._dense_work / cost, MOST_PRODUCTS)
        if largest <= LARGEST_DENSE:
            return self._by_blocks if pays else series and partial(self._or_by_blocks, series)
        if self._products > MOST_PRODUCTS:
            raise TooMuchWorkError(
                f"exp(tA) b would take about {self._products:.1e} products with A, and the limit "
                f"is {MOST_PRODUCTS:,}. {objection}. The solution reaches a block of {largest:,} "
                f"states, and the dense method takes {LARGEST_DENSE:,}. Use an implicit solver, "
                "such as scipy.integrate.solve_ivp with method='BDF', or make A dense."
            )
        return series

    def _or_by_blocks(self, series: Solver) -> np.ndarray:
        """With a mass that is not lumped, the number of products was only an estimate."""
        try:
            return series()
        except TooMuchWorkError:
            return self._by_blocks()
