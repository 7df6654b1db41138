"""M x' = A x + s in good units, and its solution by products or by one factorisation."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from ..._lazy import cached_property
from ..analysis import analyse
from ..engine import SparseEngine
from ..host import NUMPY
from ..krylov import krylov
from ..linear_maps import Operator
from ..scipy_sparse import CompressedRows
from ..time_stepping import evolve, products_needed
from . import contour, shift_invert, structure

# Shift-and-invert can miss a mode that turns by more radians than this, or grows by more.
_MOST_OSCILLATION, _MOST_GROWTH = 200.0, 4.0
Solver = Callable[[], np.ndarray]


class System:
    """From x(0) = b, where `b` and any `source` are columns.

    If `balances`, it is held for D⁻¹x, where the powers of two in D balance M⁻¹A. Its results are
    always in the caller's units.
    """

    def __init__(
        self, a: Any, b: np.ndarray, times: np.ndarray, source: Any, mass: Any, balances: bool
    ) -> None:
        self.times, self.farthest, self.n = times, float(np.abs(times).max()), len(b)
        self.is_lumped = mass is None or (mass.nnz == self.n and bool(mass.diagonal().all()))
        # M⁻¹A if M is lumped, and else only an estimate of it.
        self.rates, self._units = a, np.ones((1, 1))
        if mass is not None:
            inertia = np.where(mass.diagonal() == 0, abs(mass).sum(1), mass.diagonal())
            if not (np.isfinite(mass.data).all() and inertia.all()):
                raise _singular_mass()
            self.rates, rows = structure.scaled(a, 1 / inertia), _powers_of_two(1 / inertia)
            a, mass = structure.scaled(a, rows), structure.scaled(mass, rows)
            source = source if source is None else source * rows[:, None]
        if balances or not self.is_lumped:
            sizes = abs(self.rates) * self.farthest
            units = structure.balancing_units(sizes if mass is None else sizes + abs(mass))
            self.rates, a, mass = (
                x if x is None else structure.scaled(x, 1 / units, units)
                for x in (self.rates, a, mass)
            )
            self._units = units[:, None]
            b, source = b / self._units, source if source is None else source / self._units
        self._a, self._b, self._source, self._mass = a, b, source, mass
        self._lu: Any = None if mass is None else _factored_mass(mass)

    def series(self, engine: SparseEngine) -> tuple[float, Solver]:
        """Return about how many products with A the solution takes, and the way to it."""
        pushes = self._source
        pushes = pushes if pushes is None or self._lu is None else self._lu.solve(pushes)
        whole, start = _with_source(self.rates, self._b, pushes, self.farthest)
        if not self.is_lumped:
            products = self.farthest * structure.norm_of(self.rates)
            return products, lambda: self._by_arnoldi(start)[:, : self.n] * self._units
        matrix = CompressedRows(NUMPY.ops, type(whole), whole, whole.dtype)
        analysis = analyse(matrix, NUMPY.ops.precision(start), engine)
        return (
            products_needed(analysis, start, self.times),
            lambda: evolve(analysis, start, self.times, start.dtype)[:, : self.n] * self._units,
        )

    def _by_arnoldi(self, start: np.ndarray) -> Any:
        n, source = self.n, self._source

        def product(x: np.ndarray) -> np.ndarray:
            push = 0 if source is None else source @ x[n:] / start[n:].max()
            return np.concatenate([self._lu.solve(self._a @ x[:n] + push), 0 * x[n:]])

        return krylov(
            Operator(NUMPY.ops, product, start.shape, math.inf, False, True), start, self.times
        )

    @cached_property
    def may_grow(self) -> bool:
        """Gershgorin's bound also fails where the units are mixed."""
        return (
            not self.is_lumped or self.farthest * structure.growth_bound(self.rates) > _MOST_GROWTH
        )

    @cached_property
    def _cycle_of_rates(self) -> float:
        """A bound on the length of a cycle, if M⁻¹A is a matrix of rates; else infinite."""
        has_rates = self.is_lumped and structure.has_rates(self.rates)
        return structure.longest_cycle(self.rates) if has_rates else math.inf

    def objection_to_factoring(self) -> str:
        """Return why a factorisation could give a wrong result, or "" if it could not."""
        if self._cycle_of_rates == 1:
            return "A is a decay chain, whose small amounts a factorisation would lose"
        if np.any(self.times.imag) or self.times.real.min() < 0:
            return "A factorisation takes no time that is negative or complex"
        if not self.may_grow:
            is_safe = structure.oscillation_bound(self.rates, self.farthest) <= _MOST_OSCILLATION
        elif self.is_lumped:  # the spectrum is real, and the signs of the pivots show any growth
            is_safe = structure.is_symmetrisable(self.rates)
        else:
            is_safe = structure.is_symmetrisable(self._a, self._mass)
            is_safe = is_safe and shift_invert.is_definite(self._lu)
        doubt = (
            "No bound shows that A has no fast oscillation or growth, which factoring would miss"
        )
        return "" if is_safe else doubt

    def by_factoring(self) -> Any:
        """It may raise `shift_invert.UnsuitedError`."""
        mass = sparse.eye_array(self.n, format="csr") if self._mass is None else self._mass
        source = 0 * self._b if self._source is None else self._source
        given = self._a, mass, self._b, source
        found = shift_invert.solutions(*given, self.times.real, self.may_grow)
        if found.dtype == float and 2 * self._cycle_of_rates < self.n:
            for x, time in zip(found, self.times.real, strict=True):
                contour.refine(x, *given, time)
        is_real = found.dtype == float and self._cycle_of_rates < math.inf
        if is_real and min(self._b.min(), source.min()) >= 0:
            np.maximum(found, 0, out=found)
        found *= self._units
        return found


def _powers_of_two(x: np.ndarray) -> np.ndarray:
    """Near each entry, with the sign of its real part."""
    return np.copysign(np.exp2(np.round(np.log2(np.abs(x)))), x.real)


def _singular_mass() -> ValueError:
    return ValueError("mass is singular, or not finite")


def _factored_mass(mass: Any) -> Any:
    with suppress(RuntimeError):
        lu, sums = shift_invert.factored(mass), abs(mass).sum(1)
        probe = sums * (2 + np.cos(np.arange(len(sums))))
        if np.abs(lu.solve(probe.astype(mass.dtype))).max() < 2.0**48:
            return lu
    raise _singular_mass()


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
