"""A real logarithm of a real matrix whose negative eigenvalues come in pairs."""

from __future__ import annotations

import math

import numpy as np


def real_logarithm(a: np.ndarray, log: np.ndarray, count: int, noise: float) -> np.ndarray | None:
    """From the complex L + iπP, where P projects on `count` eigenvalues near the negative axis.

    It is L + πJ, for a real J that commutes with A and has J² = −P.
    """
    projector = log.imag / math.pi
    basis = np.linalg.svd(projector)[0][:, :count]
    small, tolerance = basis.T @ a @ basis, noise * float(np.linalg.norm(projector, 2))
    values, vectors = np.linalg.eig(small)
    # J turns the first of each pair of columns into the second.
    pairs = [x for v in vectors.T[values.imag > tolerance] for x in (v.real, -v.imag)]
    on_axis = np.sort(values.real[np.abs(values.imag) <= tolerance])
    for equal in np.split(on_axis, 1 + np.flatnonzero(np.diff(on_axis) > 2 * tolerance)):
        if size := len(equal):
            _, sizes, rows = np.linalg.svd(small - equal.mean() * np.eye(count))
            if size % 2 or sizes[-size] > 2 * size * tolerance:
                return None
            pairs += list(rows[-size:])
    columns = np.transpose(pairs)
    turns = columns @ np.kron(np.eye(count // 2), [[0, -1], [1, 0]]) @ np.linalg.pinv(columns)
    return log.real + math.pi * basis @ turns @ basis.T @ projector
