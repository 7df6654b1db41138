"""Matrices as people bring them: damped, banded, tiny and diagonal."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np

from .. import expm
from ._measure import (
    Call,
    Session,
    Size,
    WrongResultError,
    check_exponential,
    duration,
    label,
    series,
    times,
)
from ._speed import REAL, peers, speedup


def _damped(count: int, n: int, rng: np.random.Generator) -> np.ndarray:
    g = rng.standard_normal((count, n, n))
    return -100 * (g @ g.swapaxes(1, 2) / n + np.eye(n))


def _chains(count: int, n: int, rng: np.random.Generator) -> np.ndarray:
    return 10 ** rng.uniform(-3, 4, (count, 1, n)) * (np.eye(n, k=-1) - np.eye(n))


def _tridiagonal(count: int, n: int, rng: np.random.Generator) -> np.ndarray:
    rates = rng.random((count, n, n)) * (np.eye(n, k=1) + np.eye(n, k=-1))
    return rates - rates.sum(2, keepdims=True) * np.eye(n)


def _diagonal(count: int, n: int, rng: np.random.Generator) -> np.ndarray:
    return rng.standard_normal((count, 1, n)) * np.eye(n)


_FAMILIES: dict[str, Callable[[int, int, np.random.Generator], np.ndarray]] = {
    "strongly damped": _damped,
    "decay chains": _chains,
    "tridiagonal rates": _tridiagonal,
}


def _check(a: np.ndarray, result: np.ndarray) -> None:
    """The last matrix, against the plain series and squarings in double precision."""
    n, info = a.shape[-1], np.finfo(a.dtype)
    last = a.reshape(-1, n, n)[-1].astype(float)
    norm = max(np.abs(last).sum(0).max(), 4)
    halvings = int(np.log2(norm))
    truth = np.linalg.matrix_power(series(last / 2**halvings, np.eye(n)), 2**halvings)
    error = np.abs(result.reshape(-1, n, n)[-1] - truth).max()
    if not error <= 50 * norm * info.eps * max(np.abs(truth).max(), info.tiny):
        raise WrongResultError(f"a result that was timed is off by {error:.1e}")


def structured(session: Session) -> None:
    def ratio(make: Callable[..., np.ndarray], dtype: str, size: Size) -> str:
        a = make(size[0] or 1, size[1], np.random.default_rng(0)).astype(dtype)
        a = a if size[0] else a[0]
        calls = {"ours": partial(expm, a)} | peers(a)
        return speedup(session.best_times(calls, partial(_check, a)), "ours")

    for families, sizes in (
        (_FAMILIES, [(2048, 8), (512, 16), (64, 64), (0, 64), (0, 256)]),
        ({"diagonal": _diagonal}, [(32768, 1), (0, 256)]),
    ):
        sizes = session.sizes(sizes)
        session.table(
            "Structured matrices: the speed over the faster of SciPy and PyTorch.",
            ["input", "dtype", *map(label, sizes)],
            lambda name, make, dtype, sizes: [name, dtype, *(ratio(make, dtype, x) for x in sizes)],
            [(*family, dtype, sizes) for family, dtype in product(families.items(), REAL)],
        )


def tiny(session: Session) -> None:
    def row(dtype: str, size: Size) -> list[str]:
        a = session.gaussian(size, dtype)
        calls: dict[str, Call] = {"ours": partial(expm, a), "exp": partial(np.exp, a)}
        best = session.best_times(calls, partial(check_exponential, a))
        return [label(size), dtype, duration(best["ours"]), times(best["ours"] / best["exp"])]

    session.table(
        "Tiny matrices of 1-norm 4: the time over that of numpy.exp on the same array.",
        ["stack", "dtype", "time", "over numpy.exp"],
        row,
        list(product(("float32", "complex64"), session.sizes([(32768, n) for n in (2, 3, 4)]))),
    )
