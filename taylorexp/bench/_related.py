"""The methods beside each other, and the other functions beside what one would use without them."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from .. import cosm, expm, expm1m, expm_multiply, phim, plan, sinm
from .._schemes.ladder import METHODS
from ._measure import (
    Call,
    Session,
    Size,
    check_exponential,
    duration,
    installed,
    label,
    require_close,
    series,
    times,
)


def methods(session: Session) -> None:
    def row(dtype: str, size: Size) -> list[str]:
        # One call for each norm, so that each takes its own scheme.
        stacks = [session.gaussian(size, dtype, norm) for norm in np.geomspace(0.01, 100, 9)]

        def sweep(method: Any) -> list[Any]:
            return [expm(a, method=method, engine="portable") for a in stacks]

        def check(results: list[Any]) -> None:
            for a, result in zip(stacks, results, strict=True):
                check_exponential(a, result)

        best = session.best_times({f"ours {x}": partial(sweep, x) for x in METHODS}, check)
        names: Any = METHODS
        products = [sum(plan(a, method=x).products.sum() for a in stacks) for x in names]
        *others, pade = np.transpose([products, list(best.values())])
        return [label(size), dtype, *("{:.0%}, {:.0%}".format(*1 - x / pade) for x in others)]

    session.table(
        "Products and time saved over Padé: portable engine, nine norms from 0.01 to 100.",
        ["stack", "dtype", *METHODS[:-1]],
        row,
        list(product(("float32", "float64"), session.sizes([(64, 30), (0, 512)]))),
    )


# Ours, the name of the other way, the other way, and the truth for the last matrix.
_Contest = tuple[Call, str, Call | None, np.ndarray]


def _last(x: np.ndarray) -> np.ndarray:
    return x[-1] if x.ndim == 3 else x


def _expm1m(a: np.ndarray) -> _Contest:
    one = np.eye(a.shape[-1])
    return partial(expm1m, a), "`expm`", partial(expm, a), series(_last(a), one) - one


def _trigonometric(function: Any, a: np.ndarray) -> _Contest:
    scipy, both = installed("scipy.linalg"), series(1j * _last(a), np.eye(a.shape[-1]))
    theirs = scipy and partial(getattr(scipy, function.__name__), a)
    return partial(function, a), "SciPy", theirs, both.real if function is cosm else both.imag


def _phim(k: int, a: np.ndarray) -> _Contest:
    n = a.shape[-1]
    block = np.tile(np.eye((k + 1) * n, k=n), (*a.shape[:-2], 1, 1))
    block[..., :n, :n] = a
    truth = series(_last(block), np.eye((k + 1) * n)[:, -n:])[:n]
    return partial(phim, a, k), "`expm` of the block matrix", partial(expm, block), truth


def _multiply(against_scipy: bool, a: np.ndarray) -> _Contest:
    b, sparse = np.ones(len(a)), installed("scipy.sparse.linalg")
    ours, truth = partial(expm_multiply, a, b), series(a, b)
    if against_scipy:
        return ours, "SciPy", sparse and partial(sparse.expm_multiply, a, b), truth
    return ours, "`expm(a) @ b`", lambda: expm(a) @ b, truth


def _beside_expm(contest: Callable[[np.ndarray], _Contest], a: np.ndarray) -> _Contest:
    ours, _, _, truth = contest(a)
    return ours, "`expm`", partial(expm, a), truth


def _on_vectors(a: np.ndarray) -> _Contest:
    b = np.ones((len(a) if a.ndim == 3 else 1000, a.shape[-1], 1))
    return (
        partial(expm_multiply, a, b),
        "`expm(a) @ b`",
        lambda: expm(a) @ b,
        series(_last(a), b[0]),
    )


def related_functions(session: Session) -> None:
    contests: list[tuple[str, Callable[[np.ndarray], _Contest], list[Size]]] = [
        ("`expm1m`", _expm1m, [(8192, 8)]),
        ("`cosm`", partial(_trigonometric, cosm), [(2048, 8), (0, 4), (0, 30), (0, 256)]),
        ("`sinm`", partial(_trigonometric, sinm), [(2048, 8), (0, 30), (0, 256)]),
        ("`cosm`", partial(_beside_expm, partial(_trigonometric, cosm)), [(20000, 4)]),
        ("`sinm`", partial(_beside_expm, partial(_trigonometric, sinm)), [(20000, 4)]),
        ("`phim`, k = 1", partial(_phim, 1), [(0, 32), (128, 32), (0, 128), (0, 256)]),
        ("`phim`, k = 3", partial(_phim, 3), [(0, 32), (0, 128)]),
        ("`expm_multiply`", partial(_multiply, False), [(0, 1024)]),
        ("`expm_multiply`", partial(_multiply, True), [(0, 1024)]),
        ("`expm_multiply`", partial(_beside_expm, _on_vectors), [(20000, 4)]),
        ("`expm_multiply`, 1000 vectors", _on_vectors, [(0, 100)]),
    ]

    def row(name: str, contest: Callable[[np.ndarray], _Contest], size: Size) -> list[str]:
        ours, rival, theirs, truth = contest(session.gaussian(size, "float64"))
        calls = {"ours": ours} | ({"theirs": theirs} if theirs else {})
        best = session.best_times(calls, lambda x: require_close(_last(x), truth, float, 4))
        return [
            name,
            label(size),
            duration(best["ours"]),
            rival,
            times(best.get("theirs", math.nan) / best["ours"]),
        ]

    session.table(
        "The other functions, in float64 at 1-norm 4.",
        ["function", "stack", "time", "beside", "×"],
        row,
        [
            (name, contest, size)
            for name, contest, sizes in contests
            for size in session.sizes(sizes)
        ],
    )
