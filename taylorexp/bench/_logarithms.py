"""Logarithms and roots, beside SciPy and beside the recipe through PyTorch's `eigh`."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from .. import expm, logm, sqrtm
from ._measure import Session, Size, duration, installed, label, require_close, times

# SciPy takes milliseconds for each logarithm, so it is timed on no more matrices than these.
_SAMPLE = 32


def logarithms(session: Session) -> None:
    scipy, torch = installed("scipy.linalg"), installed("torch")

    def by_eigh(name: str, a: Any) -> Any:
        values, vectors = torch.linalg.eigh(a)
        return (vectors * getattr(values, name[:-1])()[..., None, :]) @ vectors.mT

    def row(function: Any, size: Size) -> list[str]:
        name, x = function.__name__, session.gaussian(size, "float64", 3)
        a, count = expm(x), max(size[0], 1)

        def check(given: np.ndarray, result: Any) -> None:
            y = np.asarray(result)
            require_close(y @ y if function is sqrtm else expm(y), given, float, 1000)

        share = min(1, _SAMPLE / count) if function is logm else 1
        calls: dict[str, Any] = {"ours": partial(function, a)}
        if scipy:
            calls["SciPy"] = partial(getattr(scipy, name), a[:_SAMPLE] if share < 1 else a)
        best, ratio = session.best_times(calls, partial(check, a)), math.nan
        if torch:
            definite = a @ a.swapaxes(-1, -2)
            tensor = torch.tensor(definite := (definite + definite.swapaxes(-1, -2)) / 2)
            calls = {"ours": partial(function, tensor), "eigh": partial(by_eigh, name, tensor)}
            pair = session.best_times(calls, partial(check, definite))
            ratio = pair["eigh"] / pair["ours"]
        gain = best.get("SciPy", math.nan) / share / best["ours"]
        return [f"`{name}`", label(size), duration(best["ours"]), times(gain), times(ratio)]

    sizes = [(8192, 3), (4096, 8), (1024, 16), (256, 32), (64, 64), (0, 256), (0, 1024)]
    session.table(
        "Of exp(A), for Gaussian float64 A of norm 3; beside `eigh`, of exp(A) exp(A)ᵀ.",
        ["function", "stack", "time", "× SciPy", "× PyTorch's `eigh`"],
        row,
        [(function, size) for function in (sqrtm, logm) for size in session.sizes(sizes)],
    )
