"""exp(tA) b for sparse A, beside SciPy's routine.

Each A is a Kronecker sum of two small matrices, so that their own exponentials give the truth.
"""

from __future__ import annotations

import math
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .. import expm_multiply
from ._measure import Session, WrongResultError, duration, installed, series, times

# For a grid of so many points a side: the small matrix, and the start along one side.
_Problem = Callable[[int], tuple[np.ndarray, np.ndarray]]


def _differences(side: int, below: float, on: float, above: float) -> np.ndarray:
    return below * np.eye(side, k=-1) + on * np.eye(side) + above * np.eye(side, k=1)


def _bump(side: int) -> np.ndarray:
    return np.exp(-(np.linspace(-8, 12, side) ** 2))


def _schroedinger(side: int) -> tuple[np.ndarray, np.ndarray]:
    return 1j * _differences(side, 1, -2, 1), _bump(side) * np.exp(1j * np.arange(side))


def _heat(side: int) -> tuple[np.ndarray, np.ndarray]:
    return _differences(side, 1, -2, 1), np.random.default_rng(0).random(side)


def _births_and_deaths(side: int) -> tuple[np.ndarray, np.ndarray]:
    rates = np.eye(side, k=-1) * (side / 3) + np.diag(np.arange(1.0, side), 1)
    return rates - np.diag(rates.sum(0)), np.eye(side)[0]


def _advection(side: int) -> tuple[np.ndarray, np.ndarray]:
    """Central differences on a ring, at a cell Péclet number of 10."""
    a = _differences(side, 0.6, -0.2, -0.4)
    a[0, -1], a[-1, 0] = 0.6, -0.4
    return a, _bump(side) + 0.01 * np.random.default_rng(0).standard_normal(side)


_PROBLEMS = {
    "Schrödinger": _schroedinger,
    "heat": _heat,
    "master equation": _births_and_deaths,
    "advection and diffusion": _advection,
}


def _peak_bytes(call: Callable[[], Any]) -> int:
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def sparse_problems(session: Session) -> None:
    if not (linalg := installed("scipy.sparse.linalg")):
        print("\nThe table of sparse matrices needs SciPy.")
        return
    sparse = installed("scipy.sparse")

    def row(name: str, side: int, norm: float, count: int) -> list[str]:
        small, start = _PROBLEMS[name](side)
        small *= norm / (2 * np.abs(small).sum(0).max())
        a, b = sparse.kronsum(*[sparse.csr_array(small)] * 2, "csr"), np.kron(start, start)
        truth = np.kron(*[series(small, start)] * 2)
        errors = []

        def check(result: np.ndarray) -> None:
            last = result.reshape(count, -1)[-1]
            errors.append(np.abs(last - truth).max() / np.abs(truth).max())
            if not errors[-1] < 1e-11:
                raise WrongResultError(f"a result that was timed is off by {errors[-1]:.1e}")

        grid = {"start": 0, "stop": 1, "num": count} if count > 1 else {}
        ours = partial(expm_multiply, a, b, t=np.linspace(0, 1, count) if grid else 1.0)
        theirs = partial(linalg.expm_multiply, a, b, **grid)
        best = session.best_times({"ours": ours, "theirs": theirs}, check)
        vectors = math.ceil(_peak_bytes(ours) / b.nbytes) - count
        sizes = [f"{x:,}" for x in (side**2, norm, count)]
        ratio = times(best["theirs"] / best["ours"])
        return [name, *sizes, duration(best["ours"]), ratio, f"{errors[0]:.0e}", str(vectors)]

    cases = [(name, 128, norm, 1) for norm in (2000, 5) for name in _PROBLEMS]
    cases += [("Schrödinger", 128, 2000, 100), ("heat", 128, 2000, 100)]
    cases += [("heat", 316, 50, 1), ("heat", 1000, 50, 1)]
    session.table(
        "Sparse matrices: exp(tA) b in double precision. Memory is in vectors, beyond the result.",
        ["problem", "n", "‖tA‖", "times", "time", "× SciPy", "error", "memory"],
        row,
        [(name, 8, 5, 2) for name in _PROBLEMS] if session.quick else cases,
    )
