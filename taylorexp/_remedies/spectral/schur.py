"""A complex Schur form from NumPy's eigenvectors, and the root and eigenvectors of its triangle."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_ROUNDOFF = 2.0**-53


class Schur(NamedTuple):
    """A = left T right, with right = left⁻¹. It `is_exact` if A is a permuted triangle."""

    t: np.ndarray
    left: np.ndarray
    right: np.ndarray
    is_exact: bool


def block_order(a: np.ndarray) -> np.ndarray:
    """An order of the states in which A is block upper triangular, as far as it can be."""
    reaches = (a != 0) | np.eye(len(a), dtype=bool)
    for _ in range(len(a).bit_length()):
        reaches = reaches.astype("f") @ reaches.astype("f") > 0
    return np.lexsort((np.argmax(reaches & reaches.T, 1), -reaches.sum(1)))


def schur(a: np.ndarray) -> Schur:
    n, order = len(a), block_order(a)
    t, q = a[np.ix_(order, order)].astype(complex), np.eye(n, dtype=complex)[:, order]
    if not np.tril(t, -1).any() and np.count_nonzero(np.diagonal(t)) >= n - 1:
        return Schur(t, q, q.T, True)
    units = _units(t)
    t, left, right = t * units / units[:, None], q * units, q.T / units[:, None]
    done = 0
    while done < n - 1:
        # The eigenvectors' QR factor does it, up to the first that rounding has made dependent.
        values, vectors = np.linalg.eig(t[done:, done:])
        turn = np.linalg.qr(vectors[:, np.argsort(-np.abs(values), kind="stable")])[0]
        t[done:], right[done:] = turn.conj().T @ t[done:], turn.conj().T @ right[done:]
        t[:, done:], left[:, done:] = t[:, done:] @ turn, left[:, done:] @ turn
        is_left = np.abs(np.tril(t, -1)).max(0) > 8 * _ROUNDOFF * np.linalg.norm(t)
        done = next((k for k in range(done + 1, n) if is_left[k]), n)
        t[:, :done] = np.triu(t[:, :done])
    return Schur(t, left, right, False)


def _units(a: np.ndarray) -> np.ndarray:
    """Powers of two that bring each row's sum near its column's."""
    sizes, units = np.abs(a), np.ones(len(a))
    for _ in range(40):
        ratios = sizes.sum(1) ** 0.25 / sizes.sum(0) ** 0.25
        step = np.exp2(np.round(np.log2(np.where((ratios > 0) & (ratios < np.inf), ratios, 1))))
        if (step == 1).all():
            break
        sizes, units = sizes * (step / step[:, None]), units * step
    return units


def triangular_root(t: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """With this diagonal, by Björck and Hammarling's recurrence. Where it says 0 x = y, x is 0."""
    n, r = len(t), np.diag(roots)
    for distance in range(1, n):
        i = np.arange(n - distance)
        rest = np.diagonal(t, distance) - np.einsum("ik,ki->i", r[:-distance], r[:, distance:])
        sums = roots[:-distance] + roots[distance:]
        r[i, i + distance] = np.where(sums == 0, 0, rest / sums)
    return r


def eigenvectors(t: np.ndarray) -> np.ndarray:
    """Of an upper triangle, as a unit upper triangle. They are not finite if it is defective."""
    values, v = np.diagonal(t), np.eye(len(t), dtype=t.dtype)
    for i in reversed(range(len(t) - 1)):
        sums = t[i, i + 1 :] @ v[i + 1 :, i + 1 :]
        v[i, i + 1 :] = np.where(sums == 0, 0, sums / (values[i + 1 :] - values[i]))
    return v
