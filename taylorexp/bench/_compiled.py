"""The exponential inside JAX and Numba."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from .. import expm, expm_frechet
from ._measure import Session, Size, check_exponential, duration, installed, label, times

_LOOPS = 1000


def _in_a_loop(a: np.ndarray) -> np.ndarray:
    for _ in range(_LOOPS):
        result = expm(a)
    return result


def inside_compilers(session: Session) -> None:
    jax, numba, scipy = map(installed, ("jax", "numba", "scipy.linalg"))

    def in_jax(how: str, size: Size) -> list[str]:
        a = session.gaussian(size, "float32")

        def prepared(function: Any) -> Any:
            if how == "`jax.jit` and `grad`":
                step = jax.jit(jax.grad(lambda x: ((y := function(x)).sum(), y), has_aux=True))
                return lambda: jax.block_until_ready(step(x))[1]
            if how == "`jax.lax.scan`":
                turn = lambda y, _: (function(x + 1e-30 * y), None)  # noqa: E731
                loop = jax.jit(lambda y: jax.lax.scan(turn, y, length=_LOOPS)[0])
                return lambda: loop(x).block_until_ready()
            step = jax.jit(function) if how == "`jax.jit`" else function
            return lambda: step(x).block_until_ready()

        x, theirs = jax.numpy.asarray(a), installed("jax.scipy.linalg").expm
        calls = {"ours": prepared(expm), "theirs": prepared(theirs)}
        if size[0]:
            upstream = np.ones_like(a)
            with_gradient = lambda: (expm(a), expm_frechet(a.swapaxes(1, 2), upstream))[0]  # noqa: E731
            calls["NumPy"] = with_gradient if "grad" in how else partial(expm, a)
        best = session.best_times(calls, partial(check_exponential, a))
        each = duration(best["ours"] / (_LOOPS if "scan" in how else 1))
        over_numpy = times(best["ours"] / best["NumPy"]) if size[0] else ""
        return [how, label(size), each, "JAX", times(best["theirs"] / best["ours"]), over_numpy]

    def in_numba(how: str, size: Size) -> list[str]:
        a = session.gaussian(size, "float64")
        calls: dict[str, Any] = {"ours": partial(loop, a), "theirs": partial(scipy.expm, a)}
        best = session.best_times(calls, partial(check_exponential, a))
        each = best["ours"] / _LOOPS
        return [how, label(size), duration(each), "SciPy", times(best["theirs"] / each), ""]

    cases: list[tuple[Any, ...]] = []
    if jax:
        stacks = [(32768, 3), (8192, 8), (2048, 16), (128, 64), (0, 16)]
        cases += [(in_jax, "`jax.jit`", size) for size in session.sizes(stacks)]
    if jax and not session.quick:
        cases += [(in_jax, "`jax.jit` and `grad`", size) for size in stacks[:-1]]
        cases += [(in_jax, "`jax.lax.scan`", (0, 4)), (in_jax, "JAX, eager", (0, 2))]
    if numba and scipy:
        loop = numba.njit(_in_a_loop)
        cases += [(in_numba, "`numba.njit`", size) for size in session.sizes([(0, 4), (0, 16)])]
    session.table(
        "Inside a compiler: float32 in JAX, and float64 for each turn of a loop in Numba.",
        ["inside", "stack", "time", "beside", "×", "time over that on NumPy arrays"],
        lambda row, *case: row(*case),
        cases,
    )
