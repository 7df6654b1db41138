"""`python -m taylorexp.precompile`: build optimised CPU kernels ahead, into the kernel cache."""

from __future__ import annotations

import argparse
import itertools
import os
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from . import expm
from ._backends import records
from ._backends.numpy import NUMPY
from ._drivers import discretization, product
from ._engines.call import Call
from ._engines.choice import choice_for
from ._engines.kernels import cache
from ._engines.kernels.cpu.loader import Kernel
from ._engines.request import WORKING_KINDS, Job, NoKernelError, Request
from ._language.program import Program
from ._programs.exponential import EXPONENTIAL
from ._programs.logarithm import LOGARITHM
from ._programs.phi import PHI
from ._programs.power import POWER
from ._programs.root import SQUARE_ROOT
from ._programs.trigonometric import COSINE, SINE

__all__: list[str] = []

# Each step makes calls that need a few kernels, on a stack of matrices near I.
_Step = Callable[[np.ndarray], object]
# One matrix at a time has its own kernel, and so has a stack of small ones. A long stack of the
# exponential has one for each n up to 4.
_SHAPES = [(1, 5), (64, 5)]
_TINY_SHAPES = [(256, n) for n in (1, 2, 3, 4)]
_FUSED = Request(engine="fused")


def _of_program(program: Program, **options: Any) -> list[_Step]:
    request = _FUSED.with_options(**options)

    def step(count: int, a: np.ndarray) -> None:
        NUMPY.compute(program, request, *[a] * count)
        # JAX and Numba call the kernel with no driver around it.
        choice_for(Call(program, request, (True,) * count), NUMPY.memory, [a] * count)

    return [partial(step, 1), partial(step, 2)]


def _power(order: int, directions: int, a: np.ndarray) -> None:
    request = _FUSED.with_options(order=order) if order else _FUSED
    NUMPY.compute(POWER, request, a, a[:, :1, :1] / 3, *[a] * directions)


def _with_gradients(job: Job, wanted: list[bool], *arrays: np.ndarray) -> None:
    outcome = job.work(NUMPY, _FUSED, *arrays)
    job.gradients(NUMPY, _FUSED, wanted, outcome, outcome.outputs, *arrays)


def _discretize(has_b: bool, has_q: bool, with_dt: bool, a: np.ndarray) -> None:
    b, q = (a if is_given else a[..., :0] for is_given in (has_b, has_q))
    wanted, dt = [True, with_dt, has_b, has_q], np.ones((), a.dtype)
    _with_gradients(discretization.DISCRETIZATION, wanted, a, dt, b, q)


def _product(job: Job, a: np.ndarray) -> None:
    for steps in 1, 40:  # one level of runs, and two
        _with_gradients(job, [True], np.stack([a / 100] * steps))


_EXPONENTIAL = _of_program(EXPONENTIAL)
_STEPS: dict[str, list[_Step]] = {
    "expm": [*_EXPONENTIAL, lambda a: expm(a[:, :1, :1])],
    "expm1m": _of_program(EXPONENTIAL, minus_identity=True),
    "expm_frechet": _EXPONENTIAL,
    "expm_multiply": _EXPONENTIAL,
    "expm_cond": _EXPONENTIAL,
    "cosm": _of_program(COSINE),
    "sinm": _of_program(SINE),
    "phim": [step for k in (1, 2, 3) for step in _of_program(PHI, k=k)],
    "logm": _of_program(LOGARITHM),
    "sqrtm": _of_program(SQUARE_ROOT),
    "discretize": [
        partial(_discretize, *given, with_dt)
        for given in ((True, False), (False, True), (True, True))
        for with_dt in (False, True)
    ],
    "expm_product": [partial(_product, x) for x in (product.PRODUCT, product.PARTIAL_PRODUCTS)],
}
_STEPS["powm"] = [
    *_STEPS["sqrtm"],
    partial(_power, 0, 0),
    partial(_power, 0, 1),
    partial(_power, 1, 0),
]
_COMMON = "expm", "logm", "sqrtm", "powm", "discretize", "expm_product"


def _work(functions: list[str], dtypes: list[str]) -> Iterator[tuple[str, Callable[[], object]]]:
    yield "the entry for Numba and JAX", partial(records.address_of_function, "call")
    for name, dtype in itertools.product(functions, dtypes):
        shapes = _SHAPES + _TINY_SHAPES * (name in ("expm", "expm1m"))
        for step, (count, n) in itertools.product(_STEPS[name], shapes):
            a = np.tile(np.eye(n) + np.eye(n, k=1) / 4, (count, 1, 1)).astype(dtype)
            yield f"{name}, {dtype}", partial(step, a)


def _show(done: int, total: int, label: str) -> None:
    bar = "#" * (30 * done // total)
    print(f"\r[{bar:30}] {done}/{total} {label:30}", end="", file=sys.stderr, flush=True)


def _main() -> None:
    parser = argparse.ArgumentParser(
        "python -m taylorexp.precompile",
        description="Builds the optimised CPU kernels of these functions and of their gradients, "
        "for this processor, so that no later process waits for them.",
    )
    names = f"any of {', '.join(_STEPS)}; by default {', '.join(_COMMON)}"
    parser.add_argument("functions", nargs="*", metavar="function", help=names)
    parser.add_argument("--dtype", nargs="+", action="extend", choices=list(WORKING_KINDS))
    options = parser.parse_args()
    if unknown := [name for name in options.functions if name not in _STEPS]:
        parser.error(f"no kernel is named {unknown[0]!r}; the functions are {', '.join(_STEPS)}")
    try:
        cache.folder().mkdir(mode=0o755, parents=True, exist_ok=True)  # other users may read it
        if not os.access(cache.folder(), os.W_OK):
            raise PermissionError(f"{cache.folder()} cannot be written")
        Kernel.optimises_at_once = True
        work = [*_work(options.functions or [*_COMMON], options.dtype or [*WORKING_KINDS])]
        for done, (label, build) in enumerate(work):
            _show(done, len(work), label)
            build()
    except (OSError, NoKernelError) as error:
        sys.exit(f"{parser.prog}: {error}")
    _show(len(work), len(work), "")
    print(f"\nThe kernels are in {cache.folder()}")


if __name__ == "__main__":
    _main()
