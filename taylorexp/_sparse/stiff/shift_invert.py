"""x(t) for M x' = A x + s, by Arnoldi's method on (M − γA)⁻¹ M. It is right in norm only."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ..._engines.request import Request
from ..._programs.exponential import EXPONENTIAL
from ..host import NUMPY

# Times within this factor share a factorisation, whose γ is a share of their geometric mean.
_SPAN, _SHARE = 100.0, 0.05
_MOST_VECTORS, _TOLERANCE, _BEARABLE = 110, 1e-12, 1e-9
_GROWS = "A has a mode that grows too fast for a factorisation"


class UnsuitedError(ArithmeticError):
    """The method cannot vouch for its result. The message says why."""


def factored(matrix: Any) -> Any:
    options = {"diag_pivot_thresh": 0.01, "options": {"SymmetricMode": True}}
    return splu(sparse.csc_array(matrix), permc_spec="MMD_AT_PLUS_A", **options)


def is_definite(lu: Any) -> bool:
    """Of a Hermitian matrix, by the signs of its pivots."""
    return np.array_equal(lu.perm_r, lu.perm_c) and bool((lu.U.diagonal().real > 0).all())


def solutions(a: Any, mass: Any, b: Any, source: Any, times: np.ndarray, may_grow: bool) -> Any:
    """For times that are not negative. A matrix that `may_grow` must be Hermitian."""
    results, left = np.empty((len(times), *b.shape), b.dtype), times > 0
    results[~left] = b
    # The residual of a solve cancels by ‖γA‖, and long double keeps its digits where there is one.
    wide = a.astype(np.result_type(a.dtype, np.longdouble))
    while left.any():
        group = left & (times >= times[left].max() / _SPAN)
        shift = _SHARE * float(np.sqrt(times[group].min()) * np.sqrt(times[group].max()))
        try:
            lu = factored((mass - shift * a).astype(b.dtype))
        except RuntimeError as error:  # γ has met an eigenvalue
            raise UnsuitedError(_GROWS) from error
        if may_grow and not is_definite(lu):
            raise UnsuitedError(_GROWS)

        def solve(r: np.ndarray, lu: Any = lu, shift: float = shift) -> Any:
            x = lu.solve(r)
            return x + lu.solve((r - mass @ x + shift * (wide @ x)).astype(r.dtype))

        for k in range(b.shape[1]):
            own = b[:, k], shift * source[:, k], times[group] / shift
            results[group, :, k] = _arnoldi(solve, mass, *own)
        left &= ~group
    return results


def _arnoldi(solve: Any, mass: Any, b: np.ndarray, source: np.ndarray, times: np.ndarray) -> Any:
    """Times are in units of γ. The source is one more component, which stays constant."""
    size = float(linalg.norm(solve(source))) if source.any() else 0.0
    start, source = np.append(b, size), source / (size or 1)
    if not (scale := linalg.norm(start)):
        return 0.0
    basis = np.empty((_MOST_VECTORS + 1, len(start)), b.dtype)
    h = np.zeros((_MOST_VECTORS + 1, _MOST_VECTORS), b.dtype)
    basis[0], before, change = start / scale, np.zeros((len(times), 0)), np.inf
    for m in range(1, _MOST_VECTORS + 1):
        last = basis[m - 1]
        w = np.append(solve(mass @ last[:-1] + last[-1] * source), last[-1])
        for _ in range(2):
            h[:m, m - 1] += (shares := (basis[:m] @ w.conj()).conj())
            w -= shares @ basis[:m]
        h[m, m - 1] = length = linalg.norm(w)
        is_exact = length <= 2.0**-50 * np.abs(h[:m, m - 1]).max()
        if is_exact or m % 5 == 0:
            weights = _weights(h[:m, :m], times)
            moved = np.abs(weights - np.pad(before, ((0, 0), (0, m - before.shape[1])))).max(1)
            # Relative to each result, however far that has decayed.
            earlier, change = change, (moved / (np.abs(weights).max(1) + 1e-300)).max()
            # Rounding may stall it short of the tolerance.
            if is_exact or change <= _TOLERANCE or earlier / 4 <= change <= _BEARABLE:
                return scale * weights @ basis[:m, :-1]
            before = weights
        basis[m] = w / length
    if moved.max() <= _TOLERANCE:  # what is left of b is its rounding
        return scale * weights @ basis[:-1, :-1]
    raise UnsuitedError("Arnoldi's method on a factorisation did not converge")


def _weights(h: np.ndarray, times: np.ndarray) -> Any:
    """The first column of exp(t (I − H⁻¹)). Inverting H whole would cost u ‖tA‖."""
    triangle, vectors = linalg.schur(h, "complex")
    # Rounding may put a mode that is infinitely damped on either side of zero.
    values, identity = np.diagonal(triangle), np.eye(len(h))
    np.fill_diagonal(triangle, np.where(np.abs(values) < 2.0**-46, 2.0**-46, values))
    rates, found = identity - linalg.solve_triangular(triangle, identity), []
    for part in np.array_split(times, 1 + len(times) // 64):
        (each,) = NUMPY.compute(EXPONENTIAL, Request(), part[:, None, None] * rates).outputs
        found.append(each @ vectors[0].conj() @ vectors.T)
    return np.concatenate(found) if np.iscomplexobj(h) else np.concatenate(found).real
