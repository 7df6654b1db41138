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
    """With 32-bit indices, since the searches of SciPy before 1.15 take no others."""
    indices = (x.astype(np.int32, copy=False) for x in (a.indices, a.indptr))
    return sparse.csr_array((np.ones(a.nnz), *indices), shape=a.shape)


def norm_of(a: Any) -> float:
    return float(np.bincount((a := a.tocsr()).indices, np.abs(a.data), 1).max())


def scaled(a: Any, rows: np.ndarray, columns: np.ndarray | None = None) -> Any:
    """Return diag(rows) A diag(columns)."""
    factors = rows[rows_of(a)] * (1 if columns is None else columns[a.indices])
    return sparse.csr_array((a.data * factors, a.indices, a.indptr), shape=a.shape)


def balancing_units(sizes: Any) -> np.ndarray:
    """Return the powers of two in a D that balances D⁻¹ S D. No sum is lowered under 1."""
    diagonal, units = sizes.diagonal(), np.ones(sizes.shape[0])
    sizes = sizes - sparse.diags_array(diagonal)
    # A penalty on the diagonal would hide the units of its row.
    floor = 1 + np.minimum(diagonal, np.median(diagonal))
    for _ in range(30):
        rows, columns = (sizes @ units) / units, (sizes.T @ (1 / units)) * units
        step = np.round(np.log2((rows + floor) / (columns + floor)) / 4)
        if not step.any():
            break
        units = np.clip(units * np.exp2(step), 2.0**-200, 2.0**200)
    return units


def reached_by(a: Any, starts: np.ndarray) -> np.ndarray:
    """Return the components that can become nonzero, given those that start so."""
    steps = csgraph.dijkstra(graph_of(a).T, indices=np.flatnonzero(starts), min_only=True)
    return np.flatnonzero(np.isfinite(steps))


def has_rates(a: Any) -> bool:
    return not np.iscomplexobj(a.data) and bool((a.data[a.indices != rows_of(a)] >= 0).all())


def longest_cycle(a: Any) -> int:
    """Return a bound on it: the size of the largest strongly connected component."""
    return int(np.bincount(csgraph.connected_components(graph_of(a), connection="strong")[1]).max())


def is_hermitian(a: Any, tolerance: float = 2.0**-46) -> bool:
    """Relative to each entry, or to the diagonal in its row or column, which may be a penalty."""
    asymmetry, diagonal = abs(a - a.conj().T).tocsr(), np.abs(a.diagonal())
    if not asymmetry.nnz:
        return True
    rows, columns = rows_of(asymmetry), asymmetry.indices
    sizes = np.abs(a[rows, columns]) + np.maximum(diagonal[rows], diagonal[columns])
    return bool((asymmetry.data <= tolerance * sizes).all())


def growth_bound(a: Any) -> float:
    """Return Gershgorin's bound on the real parts of the eigenvalues, less its own rounding."""
    diagonal, sizes = a.diagonal(), abs(a)
    sums = (sizes.sum(axis) * (1 - 2.0**-48) for axis in (0, 1))
    return min(float((x - abs(diagonal) + diagonal.real).max()) for x in sums)


def oscillation_bound(a: Any, time: float) -> float:
    """Return a bound on |Im λ|, over the eigenvalues of tA that have not decayed."""
    bound = time * norm_of(a - a.conj().T) / 2  # Bendixson's
    if bound > 1 and is_symmetrisable(a):
        return 0.0
    if bound > 1 and has_rates(a):  # Dmitriev and Dynkin's sector
        return min(bound, _DECAYED / math.tan(math.pi / max(longest_cycle(a), 2)))
    return bound


def is_symmetrisable(*matrices: Any) -> bool:
    """Whether one positive scaling of the rows makes them all Hermitian, but for one-way links.

    Those make them block triangular, and move no eigenvalue.
    """
    if all(map(is_hermitian, matrices)):
        return True
    links = sum(map(graph_of, matrices[1:]), graph_of(matrices[0]))
    labels = csgraph.connected_components(graph_of(links), connection="strong")[1]
    blocks = [x.copy() for x in matrices]
    for x in blocks:
        x.data *= labels[rows_of(x)] == labels[x.indices]

    def evens_all(logs: np.ndarray) -> bool:
        evened = [x.copy() for x in blocks]
        for x in evened:
            x.data *= np.exp((logs[rows_of(x)] - logs[x.indices]) / 2)
        return all(is_hermitian(x, 2.0**-44 * (1 + np.abs(logs).max())) for x in evened)

    return any(evens_all(_log_weights(abs(x))) for x in blocks)


def _log_weights(sizes: Any) -> np.ndarray:
    """Return log w, such that w_i S_ij = w_j S_ji along a spanning forest of the two-way links."""
    graph, states = graph_of(sizes.minimum(sizes.T).tocsr()), np.arange(sizes.shape[0])
    roots = np.unique(csgraph.connected_components(graph, directed=False)[1], return_index=True)[1]
    parents = csgraph.dijkstra(graph, indices=roots, min_only=True, return_predecessors=True)[1]
    parents[roots] = roots
    logs = np.log(sizes[parents, states]) - np.log(sizes[states, parents])
    logs[roots] = 0
    for _ in range(len(states).bit_length()):  # by jumping to ever more distant ancestors
        logs, parents = logs + logs[parents], parents[parents]
    return logs


def cost_of_factoring(a: Any) -> float:
    """Return it roughly, in products, from the widest level of a breadth-first search."""
    graph = graph_of(a)
    far = csgraph.breadth_first_order(graph, 0, directed=False, return_predecessors=False)[-1]
    levels = csgraph.dijkstra(graph, directed=False, indices=far)
    width = float(np.bincount(levels[np.isfinite(levels)].astype(int)).max())
    return 2000 + 3 * width**3 / int(a.nnz)
