"""Very long stacks, one huge matrix among many, and the first call of a process."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import tracemalloc
import warnings
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from .. import expm
from ._measure import Call, Session, check_exponential, duration, installed, label, times

_ENGINES = ("auto", "portable")
_STARTUP = """
import time
start = time.perf_counter()
import numpy
after_numpy = time.perf_counter()
import taylorexp
imported = time.perf_counter()
taylorexp.expm(numpy.eye(4))
first = time.perf_counter()
a, stack = numpy.eye(5) + numpy.eye(5, k=1) / 4, numpy.ones((300, 3, 3))
for x in 1j * a, stack, stack.astype("float32"):
    taylorexp.expm(x)
for function in taylorexp.logm, taylorexp.sqrtm, taylorexp.cosm:
    function(a)
taylorexp.expm_frechet(a, a), taylorexp.powm(a, 0.3), taylorexp.phim(a, 2)
taylorexp.discretize(a, 0.1, b=a, q=a), taylorexp.expm_product(stack[:50] / 100)
print(imported - after_numpy, first - start, time.perf_counter() - start)
"""
_OPTIMISING = "import taylorexp._engines.kernels.cpu.loader as x; x.Kernel.optimises_at_once = True"


def large_stacks(session: Session) -> None:
    (size,) = session.sizes([(400_000, 8)])
    a = session.gaussian(size, "float32")
    stacks = {"tenth": a[: len(a) // 10], "ours": a, "tenfold": np.tile(a, (10, 1, 1))}

    def row(engine: Any) -> list[str]:
        calls: dict[str, Call] = {k: partial(expm, x, engine=engine) for k, x in stacks.items()}
        best = session.best_times(calls, partial(check_exponential, a))
        tracemalloc.start()
        calls["ours"]()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return [engine, *map(duration, best.values()), times(peak / a.nbytes)]

    header = ["engine", "a tenth", "the stack", "ten times it", "peak over the result's size"]
    title = f"A float32 stack of {label(size)}."
    session.table(title, header, row, [(engine,) for engine in _ENGINES])


def outlier(session: Session) -> None:
    libraries = {"NumPy": np.asarray} | (
        {"PyTorch": installed("torch").asarray} if installed("torch") else {}
    )

    def row(library: str, engine: Any) -> list[str]:
        cells = [library, engine]
        for n in (4, 8):
            a = session.gaussian(session.sizes([(20_000, n)])[0], "float64")
            dense, masked = a.copy(), a.copy()
            dense[1] *= 1e200 / 4
            masked[1, 0, 0] = -1e200
            stacks = {"plain": a, "ours dense": dense, "ours masked": masked}
            calls: dict[str, Call] = {
                name: partial(expm, libraries[library](x), engine=engine)
                for name, x in stacks.items()
            }
            with warnings.catch_warnings(action="ignore"):
                best = session.best_times(calls, partial(check_exponential, a))
            cells += [times(best[name] / best["plain"]) for name in list(stacks)[1:]]
        return cells

    session.table(
        "The time of 20,000 float64 matrices with one of norm 1e200, over the time without it.",
        [
            "library",
            "engine",
            *(f"{n}², {kind}" for n in (4, 8) for kind in ("dense", "one entry")),
        ],
        row,
        list(product(libraries, _ENGINES)),
    )


def startup(session: Session) -> None:
    with tempfile.TemporaryDirectory() as cache:

        def row(name: str, runs: int, optimises: bool) -> list[str]:
            environment = os.environ if session.quick else {**os.environ, "NUMBA_CACHE_DIR": cache}
            command = [sys.executable, "-c", _STARTUP]
            if optimises and not session.quick:
                subprocess.check_output([*command[:2], _OPTIMISING + _STARTUP], env=environment)
            outputs = [
                subprocess.check_output(command, env=environment).split() for _ in range(runs)
            ]
            return [name, *map(duration, np.array(outputs, dtype=float).min(0))]

        session.table(
            "A new process.",
            [
                "kernel",
                "import, beyond NumPy's",
                "first result, imports included",
                "twelve different first calls",
            ],
            row,
            [
                ("quick, to be compiled", 1, False),
                ("optimised, on disk", 1 if session.quick else 5, True),
            ],
        )
