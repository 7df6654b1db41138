"""What a sparse matrix's entries show: better units, its graph, and bounds on its spectrum."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

# A mode that decays by e^-36 is under the roundoff.
_DECAYED = 36.0


def rows_of(a: Any) -> np.ndarray:
    return np.repeat(np.arange(a.shape[0]), np.diff(a.indptr))


def graph_of(a: Any) -> Any:
    return sparse.csr_array((np.ones(a.nnz), a.indices, a.indptr), shape=a.shape)


def norm_of(a: Any) -> float:
    return float(np.bincount((a := a.tocsr()).indices, np.abs(a.data), 1).max())


def balanced(a: Any, time: float) -> tuple[Any, np.ndarray]:
    """Return D⁻¹ A D, and the powers of two in D. No sum is lowered under 1 / `time`."""
    sizes, units = abs(a), np.ones(a.shape[0])
    for _ in range(30):
        rows, columns = (sizes @ units) / units, (sizes.T @ (1 / units)) * units
        step = np.round(np.log2((rows + 1 / time) / (columns + 1 / time)) / 4)
        if not step.any():
            break
        units = np.clip(units * np.exp2(step), 2.0**-200, 2.0**200)
    scaled = a.data * (units[a.indices] / units[rows_of(a)])
    return sparse.csr_array((scaled, a.indices, a.indptr), shape=a.shape), units


def reached_by(a: Any, starts: np.ndarray) -> np.ndarray:
    """Return the components that can become nonzero, given those that start so."""
    steps = csgraph.dijkstra(graph_of(a).T, indices=np.flatnonzero(starts), min_only=True)
    return np.flatnonzero(np.isfinite(steps))


def has_rates(a: Any) -> bool:
    return not np.iscomplexobj(a.data) and bool((a.data[a.indices != rows_of(a)] >= 0).all())


def longest_cycle(a: Any) -> int:
    """Return a bound on it: the size of the largest strongly connected component."""
    return int(np.bincount(csgraph.connected_components(graph_of(a), connection="strong")[1]).max())


def is_hermitian(a: Any) -> bool:
    return norm_of(a - a.conj().T) <= 2.0**-46 * norm_of(a)


def growth_bound(a: Any) -> float:
    """Return Gershgorin's bound on the real parts of the eigenvalues, less its own rounding."""
    diagonal, sizes = a.diagonal(), abs(a)
    sums = (sizes.sum(axis) * (1 - 2.0**-48) for axis in (0, 1))
    return min(float((x - abs(diagonal) + diagonal.real).max()) for x in sums)


def oscillation_bound(a: Any, time: float) -> float:
    """Return a bound on |Im λ|, over the eigenvalues of tA that have not decayed."""
    bound = time * norm_of(a - a.conj().T) / 2  # Bendixson's
    if bound > 1 and _is_reversible(a):
        return 0.0
    if bound > 1 and has_rates(a):  # Dmitriev and Dynkin's sector
        return min(bound, _DECAYED / math.tan(math.pi / max(longest_cycle(a), 2)))
    return bound


def _is_reversible(a: Any) -> bool:
    """Whether a diagonal scaling makes it Hermitian: each a_ij / a_ji is a ratio of weights."""
    back, rows = a.conj().T.tocsr(), rows_of(a)
    if not (np.array_equal(a.indptr, back.indptr) and np.array_equal(a.indices, back.indices)):
        return False
    if np.abs(np.angle(a.data / back.data)).max() > 2.0**-46:
        return False
    ratios, n = np.log(np.abs(a.data / back.data)), a.shape[0]
    # Sum the logarithms along a spanning forest, by jumping to ever more distant ancestors.
    _, labels = csgraph.connected_components(graph := graph_of(a), directed=False)
    roots = np.unique(labels, return_index=True)[1]
    parents = csgraph.dijkstra(graph, indices=roots, min_only=True, return_predecessors=True)[1]
    parents[roots], weights = roots, np.zeros(n)
    is_tree = (parents[rows] == a.indices) & (rows != a.indices)
    weights[rows[is_tree]] = ratios[is_tree]
    for _ in range(n.bit_length()):
        weights, parents = weights + weights[parents], parents[parents]
    mismatch = np.abs(weights[rows] - weights[a.indices] - ratios).max()
    return bool(mismatch <= 2.0**-44 * (1 + np.abs(weights).max()))


def cost_of_factoring(a: Any) -> float:
    """Return it roughly, in products, from the widest level of a breadth-first search."""
    graph = graph_of(a)
    far = csgraph.breadth_first_order(graph, 0, directed=False, return_predecessors=False)[-1]
    levels = csgraph.dijkstra(graph, directed=False, indices=far)
    width = float(np.bincount(levels[np.isfinite(levels)].astype(int)).max())
    return 2000 + 3 * width**3 / int(a.nnz)
