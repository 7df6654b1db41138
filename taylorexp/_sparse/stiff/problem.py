"""Which method serves, chosen from bounds and never from timing."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from ..._engines.request import Request
from ..._lazy import cached_property
from ..analysis import analyse
from ..engine import SparseEngine
from ..host import NUMPY
from ..krylov import krylov
from ..linear_maps import Operator
from ..scipy_sparse import CompressedRows
from ..time_stepping import MOST_PRODUCTS, evolve, products_needed
from . import shift_invert, structure
from .blocks import LARGEST_BLOCK, Blocks

# Shift-and-invert can miss a mode that turns by more radians than this, or grows by more.
_MOST_OSCILLATION, _MOST_GROWTH = 200.0, 4.0
# A dense multiplication takes this share of the time of a sparse one.
_DENSE_SHARE = 1 / 20
# Under so many products nothing beats the series.
_FEW_PRODUCTS = 2000
Solver = Callable[[], np.ndarray]


def compressed_rows(values: np.ndarray, *indices: np.ndarray) -> Any:
    return sparse.csr_array((values, *indices), shape=(len(indices[1]) - 1,) * 2)


class Problem:
    """M x' = A x + s from x(0) = b, where `b` and any `source` are columns."""

    def __init__(
        self,
        a: Any,
        b: np.ndarray,
        times: np.ndarray,
        request: Request,
        source: Any,
        mass: Any,
        products: float | None,
    ) -> None:
        """The series on A takes so many `products`, if that is known."""
        a.eliminate_zeros()
        self.a, self.b, self.source, self.mass = a, b, source, mass
        self.times, self.farthest, self.n = times, float(np.abs(times).max()), a.shape[0]
        self.engine = SparseEngine(request, NUMPY.memory)
        self.lu: Any = None if mass is None else _factored_mass(mass)
        self.is_lumped = mass is None or (mass.nnz == self.n and bool(mass.diagonal().all()))
        # M⁻¹A if M is lumped, and else only an estimate of it.
        self.rates = a if mass is None else (sparse.diags_array(1 / _diagonal(mass)) @ a).tocsr()
        self.rates.sort_indices()
        pushes = source if source is None or self.lu is None else self.lu.solve(source)
        self.whole, self.start = _with_source(self.rates, b, pushes, self.farthest)
        self.is_as_given = source is None and mass is None
        self.products, self.series = self._cheapest_series(products)

    def solver(self) -> Solver | None:
        """None where the series on A as it was given is the way."""
        if self.products > _FEW_PRODUCTS and self._factoring_pays() and self._factoring_is_safe():
            return self._by_factoring
        return self._without_factoring()

    def _series_on(self, matrix: Any, x: np.ndarray) -> tuple[float, Solver]:
        analysis = analyse(
            CompressedRows(NUMPY.ops, type(matrix), matrix, matrix.dtype),
            NUMPY.ops.precision(x),
            self.engine,
        )
        products = products_needed(analysis, x, self.times)
        return products, lambda: evolve(analysis, x, self.times, x.dtype)

    def _cheapest_series(self, known: float | None) -> tuple[float, Solver]:
        """Return its products, and the way to its result, which includes the source's rows."""
        if not self.is_lumped:
            return self.farthest * structure.norm_of(self.rates), self._as_an_operator
        if known is None:
            products, series = self._series_on(self.whole, self.start)
        else:
            products, series = known, lambda: self._series_on(self.whole, self.start)[1]()
        # No units change the diagonal.
        least = np.abs(self.whole.diagonal()).max()
        if products > _FEW_PRODUCTS and 16 * least < structure.norm_of(self.whole):
            scaled, units = structure.balanced(self.whole, self.farthest)
            fewer, run = self._series_on(scaled, self.start / units[:, None])
            if 4 * fewer < products:
                self.is_as_given = False
                return fewer, lambda: run() * units[:, None]
        return products, series

    def _as_an_operator(self) -> Any:
        n, source = self.n, self.source

        def product(x: np.ndarray) -> np.ndarray:
            push = 0 if source is None else source @ x[n:] / self.start[n:].max()
            return np.concatenate([self.lu.solve(self.a @ x[:n] + push), 0 * x[n:]])

        operator = Operator(NUMPY.ops, product, self.start.shape, math.inf, False, True)
        return krylov(operator, self.start, self.times)

    @cached_property
    def _is_decay_chain(self) -> bool:
        return structure.has_rates(self.rates) and structure.longest_cycle(self.rates) == 1

    @cached_property
    def _may_grow(self) -> bool:
        return (
            not self.is_lumped or self.farthest * structure.growth_bound(self.rates) > _MOST_GROWTH
        )

    def _factoring_pays(self) -> bool:
        if self.products > MOST_PRODUCTS:
            return True
        # The series keeps a master equation's small probabilities, so it serves while it can.
        has_tail = structure.has_rates(self.a) and not structure.is_hermitian(self.a)
        return not has_tail and self.products > structure.cost_of_factoring(self.a)

    def _factoring_is_safe(self) -> bool:
        if self._is_decay_chain or np.any(self.times.imag) or self.times.real.min() < 0:
            return False
        if not self._may_grow:
            return structure.oscillation_bound(self.rates, self.farthest) <= _MOST_OSCILLATION
        # The spectrum is then real, and the signs of the pivots will show any growth.
        return structure.is_hermitian(self.a) and (
            self.mass is None
            or (structure.is_hermitian(self.mass) and shift_invert.is_definite(self.lu))
        )

    def _by_factoring(self) -> Any:
        mass = sparse.eye_array(self.n, format="csr") if self.mass is None else self.mass
        source = 0 * self.b if self.source is None else self.source
        with suppress(shift_invert.UnsuitedError):
            found = shift_invert.solutions(
                self.a, mass, self.b, source, self.times.real, self._may_grow
            )
            # Its error is relative to b. The series keeps that of a result that has decayed.
            sizes, given = (np.linalg.norm(x, axis=-2) for x in (found, self.b))
            if self.products > MOST_PRODUCTS or (sizes >= 1e-3 * given).all():
                return found
        return (self._without_factoring() or self.series)()

    def _without_factoring(self) -> Solver | None:
        if self.products > _FEW_PRODUCTS and self.is_lumped:
            blocks = Blocks(self.whole, self.start)
            squarings = 8 + math.log2(max(self.farthest * structure.norm_of(self.whole), 1))
            work = len(self.times) * squarings * (blocks.sizes.astype(float) ** 2).sum()
            pays = self.products > min(_DENSE_SHARE * work / (self.a.nnz + self.n), MOST_PRODUCTS)
            if pays and blocks.sizes.max(initial=0) <= LARGEST_BLOCK:
                return lambda: blocks.solutions(self.times)[:, : self.n]
        if self.products > MOST_PRODUCTS:
            raise _refusal(self.products, self._is_decay_chain)
        return None if self.is_as_given else lambda: self.series()[:, : self.n]


def _diagonal(mass: Any) -> np.ndarray:
    diagonal = mass.diagonal()
    return np.where(diagonal == 0, abs(mass).sum(1), diagonal)


def _factored_mass(mass: Any) -> Any:
    mass.eliminate_zeros()
    with suppress(RuntimeError):
        lu, sums = shift_invert.factored(mass), abs(mass).sum(1)
        probe = sums * (2 + np.cos(np.arange(len(sums))))
        if np.abs(lu.solve(probe.astype(mass.dtype))).max() < 2.0**48:
            return lu
    raise ValueError("mass is singular, or not finite")


def _with_source(a: Any, b: np.ndarray, source: Any, time: float) -> tuple[Any, np.ndarray]:
    """A constant component for each column carries its source, in units that keep the norm."""
    if source is None:
        return a, b
    m, size = (
        b.shape[1],
        np.abs(source).sum(0).max() / max(structure.norm_of(a), 1 / (time or 1)) or 1,
    )
    whole = sparse.block_array(
        [[a, sparse.csr_array(source / size)], [None, sparse.csr_array((m, m))]], format="csr"
    )
    return whole, np.concatenate([b, size * np.eye(m)])


def _refusal(products: float, is_chain: bool) -> ValueError:
    cause = (
        "A is a decay chain, whose small amounts a factorisation would lose"
        if is_chain
        else ("No bound shows that A has no fast oscillation or growth, which factoring would miss")
    )
    return ValueError(
        f"exp(tA) b would take about {products:.1e} products with A, and the limit is "
        f"{MOST_PRODUCTS:,}. {cause}, and b reaches a block of over {LARGEST_BLOCK:,} states. Use "
        "an implicit solver, such as scipy.integrate.solve_ivp with method='BDF', or make A dense."
    )
