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
from ..scipy import expm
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
    _stiff_problems(session, sparse, linalg)


def _stiff_problems(session: Session, sparse: Any, linalg: Any) -> None:
    n, integrate = 300 if session.quick else 20_000, installed("scipy.integrate")
    line = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    angles = np.pi * np.array([1, 2, 5, 40, 200]) / (n + 1)
    modes, rates = np.sin(np.outer(angles, np.arange(1, n + 1))), -4 * np.sin(angles / 2) ** 2

    def heat(norm: float) -> tuple[Any, ...]:
        """With a source, so that the result does not die away."""
        z, b = rates * norm / 4, modes.sum(0)
        truth = (np.exp(z) + np.expm1(z) * rates[0] / rates) @ modes
        ours = partial(expm_multiply, line, b, t=norm / 4, source=rates[0] * b)
        options = {"method": "BDF", "jac": line, "rtol": 1e-8, "atol": 1e-8, "t_eval": [norm / 4]}
        call = lambda _, x: line @ x + rates[0] * b, (0, norm / 4), b
        return ours, truth, "BDF", partial(integrate.solve_ivp, *call, **options)

    def heat_and_its_parts(norm: float) -> tuple[Any, ...]:
        def parts() -> Any:
            lu = linalg.splu(sparse.csc_array(sparse.eye_array(n) - (norm / 80) * line))
            return [lu.solve(modes[0]) for _ in range(30)]

        return *heat(norm)[:2], "one LU and 30 solves", parts

    def string(norm: float) -> tuple[Any, ...]:
        """The wave equation, as [[0, I], [L, 0]]."""
        m = n // 20
        mode, rate = np.sin(np.pi * np.arange(1, m + 1) / (m + 1)), math.sin(np.pi / (2 * m + 2))
        a = sparse.block_array([[None, sparse.eye_array(m)], [norm / 4 * line[:m, :m], None]])
        angle, b = rate * norm**0.5, np.r_[mode, 0 * mode]
        truth = np.r_[math.cos(angle) * mode, -angle * math.sin(angle) * mode]
        ours, theirs = (partial(f, a.tocsr(), b) for f in (expm_multiply, linalg.expm_multiply))
        return ours, truth, "SciPy", theirs

    def decay(_: float) -> tuple[Any, ...]:
        decays = 10 ** np.random.default_rng(0).uniform(-20, 20, n // 10)
        feeds = decays[:-1] * (np.arange(1, len(decays)) % 20 > 0)
        a, b = sparse.diags_array([feeds, -decays], offsets=[-1, 0], format="csr"), np.ones(n // 10)
        return partial(expm_multiply, a, b), None, "our sparse `expm`", lambda: expm(a) @ b

    def wave(width: float) -> tuple[Any, ...]:
        operator, b = linalg.aslinearoperator(-0.5j * width * line), modes.sum(0)
        ours = partial(expm_multiply, operator, b)
        truth = np.exp(-0.5j * width * rates) @ modes
        return ours, truth, "with `max_norm`", partial(ours, max_norm=2 * width)

    def row(name: str, make: Any, norm: float) -> list[str]:
        ours, truth, rival, theirs = make(norm)
        truth = theirs() if truth is None else truth

        def check(result: np.ndarray) -> None:
            if not (error := np.abs(result - truth).max() / np.abs(truth).max()) < 1e-8:
                raise WrongResultError(f"a result that was timed is off by {error:.1e}")

        best = session.best_times({"ours": ours, "theirs": theirs}, check)
        ratio = times(best["theirs"] / best["ours"])
        return [name, f"{norm:.0e}", duration(best["ours"]), rival, ratio]

    cases: Any = [(f"heat with a source, n = {n:,}", heat, norm) for norm in (1e9, 1e12)]
    cases += [("the same", heat_and_its_parts, norm) for norm in (1e7, 1e12)]
    cases += [(f"a wave equation on {n // 20:,} points", string, 4e6)]
    cases += [(f"{n // 10:,} nuclides", decay, 1e20), ("a Hermitian operator", wave, 100)]
    session.table(
        "Stiff problems, and an operator.", ["problem", "‖tA‖", "time", "beside", "×"], row, cases
    )
