"""Which method serves, chosen from bounds and never from timing."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from ..._machine.request import Request
from ..._sparse.analysis import analyse
from ..._sparse.engine import SparseEngine
from ..._sparse.krylov import krylov
from ..._sparse.linear_maps import Operator
from ..._sparse.time_stepping import MOST_PRODUCTS, evolve, products_needed
from ..numpy import NUMPY
from . import shift_invert, structure
from .blocks import LARGEST_BLOCK, Blocks

# Shift-and-invert can miss a mode that turns by more radians than this, or grows by more.
_MOST_OSCILLATION, _MOST_GROWTH = 200.0, 4.0
# A dense multiplication takes this share of the time of a sparse one.
_DENSE_SHARE = 1 / 20
Solver = Callable[[], np.ndarray]


def compressed_rows(values: np.ndarray, *indices: np.ndarray) -> Any:
    return sparse.csr_array((values, *indices), shape=(len(indices[1]) - 1,) * 2)


def solver_for(
    a: Any, b: np.ndarray, times: np.ndarray, request: Request, source: Any, mass: Any
) -> Solver | None:
    """None where the series on A as it stands is the way. `b` and any `source` are columns."""
    is_plain, n, farthest = source is None and mass is None, a.shape[0], float(np.abs(times).max())
    a.eliminate_zeros()
    lu = None if mass is None else _factored_mass(mass)
    is_lumped = mass is None or (mass.nnz == n and bool(mass.diagonal().all()))
    rates = a if mass is None else sparse.csr_array(sparse.diags_array(1 / _diagonal(mass)) @ a)
    rates.sort_indices()
    whole, start = _with_source(
        rates, b, source if source is None or lu is None else lu.solve(source), farthest
    )

    def by_series(matrix: Any, x: np.ndarray) -> tuple[float, Solver]:
        described = NUMPY.sparse_matrix(matrix, matrix.dtype)
        analysis = analyse(described, NUMPY.ops.precision(x), SparseEngine(request, NUMPY.memory))
        return products_needed(analysis, x, times), lambda: evolve(analysis, x, times, x.dtype)

    def by_operator() -> np.ndarray:
        def product(x: np.ndarray) -> np.ndarray:
            top = a @ x[:n] + (0 if source is None else source @ x[n:] / start[n:].max())
            return np.concatenate([lu.solve(top), 0 * x[n:]])

        operator = Operator(NUMPY.ops, product, start.shape, math.inf, False, True)
        return krylov(operator, start, times, NUMPY)  # type: ignore[no-any-return]

    products, series = (
        by_series(whole, start) if is_lumped else (farthest * structure.norm_of(rates), by_operator)
    )
    if (
        is_lumped
        and products > 2000
        and 16 * np.abs(whole.diagonal()).max() < structure.norm_of(whole)
    ):
        scaled, units = structure.balanced(whole, farthest)
        fewer, run = by_series(scaled, start / units[:, None])
        if 4 * fewer < products:
            products, series, is_plain = fewer, lambda: run() * units[:, None], False

    def densely(always: bool) -> Solver | None:
        blocks = Blocks(whole, start)
        sizes = blocks.sizes.astype(float)
        if not is_lumped or sizes.max(initial=0) > LARGEST_BLOCK:
            return None
        squarings = 8 + math.log2(max(farthest * structure.norm_of(whole), 1))
        cost = _DENSE_SHARE * len(times) * squarings * (sizes**2).sum() / (a.nnz + n)
        return (lambda: blocks.solutions(times)[:, :n]) if always or cost < products else None

    def otherwise() -> Solver | None:
        if products > 2000 and (solver := densely(products > MOST_PRODUCTS)):
            return solver
        if products > MOST_PRODUCTS:
            raise _refusal(products, is_chain)
        return None if is_plain else lambda: series()[:, :n]

    is_chain = (
        products > 2000 and structure.has_rates(rates) and structure.longest_cycle(rates) == 1
    )
    is_forward = not np.any(times.imag) and times.real.min() >= 0
    if (
        is_chain
        or not is_forward
        or products <= 2000
        or products <= min(structure.cost_of_factoring(a), MOST_PRODUCTS)
    ):
        return otherwise()
    may_grow = not is_lumped or farthest * structure.growth_bound(rates) > _MOST_GROWTH
    if may_grow:
        is_safe = structure.is_hermitian(a) and (
            lu is None or (structure.is_hermitian(mass) and shift_invert.is_definite(lu))
        )
    else:
        is_safe = structure.oscillation_bound(rates, farthest) <= _MOST_OSCILLATION
    # The series keeps a master equation's small probabilities, so it serves while it can.
    keeps_tail = (
        products <= MOST_PRODUCTS and structure.has_rates(a) and not structure.is_hermitian(a)
    )
    if not is_safe or keeps_tail:
        return otherwise()

    def by_factoring() -> np.ndarray:
        given = (
            sparse.eye_array(n, format="csr") if mass is None else mass,
            b,
            0 * b if source is None else source,
        )
        with suppress(shift_invert.UnsuitedError):
            found = shift_invert.solutions(a, *given, times.real, may_grow)
            # Its error is relative to b. The other methods keep that of a result that has decayed.
            if (
                products > MOST_PRODUCTS
                or _sizes(found).min() >= 1e-3 * _sizes(b).max()
                or source is not None
            ):
                return found
        return (otherwise() or series)()

    return by_factoring


def _sizes(x: np.ndarray) -> Any:
    return np.linalg.norm(x, axis=-2)


def _diagonal(mass: Any) -> np.ndarray:
    """That of a lumped mass; for any other, only an estimate of its effect."""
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
