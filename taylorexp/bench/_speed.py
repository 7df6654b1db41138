"""`expm` beside its peers."""

from __future__ import annotations

import math
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from .. import expm, plan
from ._measure import (
    RUNS,
    Call,
    Session,
    Size,
    check_exponential,
    duration,
    installed,
    label,
    times,
)

STACKS = [(32768, 3), (32768, 4), (8192, 8), (2048, 16), (512, 32), (128, 64), (8, 256)]
LONE = [(0, 4), (0, 16), (0, 64), (0, 256), (0, 1024)]
REAL = ("float32", "float64")


def peers(a: np.ndarray) -> dict[str, Call]:
    calls: dict[str, Call] = {}
    if scipy := installed("scipy.linalg"):
        calls["scipy"] = partial(scipy.expm, a)
    if torch := installed("torch"):
        calls["torch"] = partial(torch.linalg.matrix_exp, torch.from_numpy(a))
    return calls


def _jitted_jax(a: np.ndarray) -> dict[str, Call]:
    if not (jax := installed("jax")):
        return {}
    jax.config.update("jax_enable_x64", True)
    function, x = (
        jax.jit(installed("jax.scipy.linalg").expm),
        jax.device_put(a, jax.devices("cpu")[0]),
    )
    return {"jax": lambda: function(x).block_until_ready()}


def speedup(best: dict[str, float], name: str, rivals: tuple[str, ...] = ("scipy", "torch")) -> str:
    rival = min((best[peer] for peer in rivals if peer in best), default=math.nan)
    return times(rival / best.get(name, math.nan))


def stacks(session: Session) -> None:
    def blas_rate(dtype: str) -> float:
        a = session.gaussian(session.sizes([(0, 2048)])[0], dtype)
        return len(a) ** 3 / session.best_times({"blas": lambda: a @ a})["blas"]

    rates = {dtype: blas_rate(dtype) for dtype in REAL}

    def row(dtype: str, size: Size) -> list[str]:
        a = session.gaussian(size, dtype)
        calls: dict[str, Call] = {
            "ours": partial(expm, a),
            "ours portable": partial(expm, a, engine="portable"),
        }
        if torch := installed("torch"):
            calls["ours tensor"] = partial(expm, torch.from_numpy(a))
            calls["ours portable tensor"] = partial(expm, torch.from_numpy(a), engine="portable")
        best = session.best_times(calls | peers(a) | _jitted_jax(a), partial(check_exponential, a))
        share = plan(a).products.sum() * size[1] ** 3 / best["ours"] / rates[dtype]
        return [
            label(size),
            dtype,
            *(duration(best.get(name, math.nan)) for name in ("ours", "scipy", "torch", "jax")),
            *(
                speedup(best, f"ours{kind}")
                for kind in ("", " tensor", " portable", " portable tensor")
            ),
            f"{share:.0%}",
        ]

    session.table(
        "Gaussian matrices of 1-norm 4. × is the speed over the faster of SciPy and PyTorch.",
        [
            "stack",
            "dtype",
            "taylorexp",
            "SciPy",
            "PyTorch",
            "JAX",
            "×",
            "× tensors",
            "× portable",
            "× portable, tensors",
            "of BLAS rate",
        ],
        row,
        list(product(REAL, session.sizes(STACKS) + session.sizes(LONE))),
    )


def other_inputs(session: Session) -> None:
    columns = [(dtype, norm) for norm in (0.01, 100) for dtype in REAL]
    columns += [("complex64", 4), ("complex128", 4)]

    def ratio(size: Size, dtype: str, norm: float) -> str:
        a = session.gaussian(size, dtype, norm)
        # The result would overflow single precision for the odd tiny matrix of norm 100.
        if norm > 80:
            a[np.linalg.eigvals(a).real.max(-1) > 80] *= -0.8
        return speedup(
            session.best_times(
                {"ours": partial(expm, a)} | peers(a), partial(check_exponential, a)
            ),
            "ours",
        )

    session.table(
        "Other norms, and complex stacks: the speed over the faster of SciPy and PyTorch.",
        ["stack", *(f"{dtype}, norm {norm}" for dtype, norm in columns)],
        lambda size: [label(size), *(ratio(size, *column) for column in columns)],
        [(size,) for size in session.sizes(STACKS[:-1])],
    )


def on_cuda(session: Session) -> None:
    for library in session.cuda_libraries():
        _on_cuda(session, library)


def _on_cuda(session: Session, library: str) -> None:
    name = {"torch": "PyTorch", "cupy": "CuPy"}[library]
    engines: dict[str, dict[str, Any]] = {
        "default": {},
        "fused": {"engine": "fused"},
        "portable": {"engine": "portable"},
        "portable, max_norm": {"engine": "portable", "max_norm": 4},
    }

    def row(dtype: str, size: Size) -> list[str]:
        a = session.gaussian(size := session.filling(size, dtype), dtype)
        x = installed(library).asarray(a, **{"device": "cuda"} if library == "torch" else {})
        calls: dict[str, Call] = {
            f"ours {engine}": partial(expm, x, **options) for engine, options in engines.items()
        }
        state = session.kernel_state(f"{name}, {label(size)}, {dtype}", calls["ours fused"])
        if state != RUNS:
            del calls["ours fused"]
        if library == "torch":
            calls["theirs"] = partial(installed("torch").linalg.matrix_exp, x)
        # CuPy's own takes no stacks.
        elif not size[0] and (cupyx := installed("cupyx.scipy.linalg")):
            calls["theirs"] = partial(cupyx.expm, x)
        best = session.best_times(calls, partial(check_exponential, a))
        ours = (best.get(f"ours {engine}") for engine in engines)
        return [
            label(size),
            dtype,
            *(state if seconds is None else duration(seconds) for seconds in ours),
            duration(best.get("theirs", math.nan)),
            speedup(best, "ours default", ("theirs",)),
        ]

    session.table(
        f"{name}: Gaussian matrices of 1-norm 4. × is the default's speed over {name}'s own "
        "function. A dash is a size that is not served.",
        ["stack", "dtype", *engines, name, "×"],
        row,
        list(product(REAL, session.sizes(STACKS) + session.sizes(LONE))),
    )
