"""The libraries, engines and devices that a call can take without a GPU."""

import os
from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec
from typing import NamedTuple
from unittest import mock

import numpy as np

import taylorexp as tx
from tests import libraries, reference

from .functions import FUNCTIONS

# Each pair of a dtype and a size has its own kernels, so there are few.
SHAPES = ("float64", 3), ("float32", 3), ("complex128", 2), ("float32", 5), ("complex64", 2)


class Route(NamedTuple):
    compute: Callable  # of a function's name, a, e, and the upstream gradient or None
    engine: str
    package: str = "numpy"
    reaches_host: bool = True
    has_gradients: bool = False
    shapes: tuple = SHAPES
    functions: tuple = tuple(FUNCTIONS)

    @property
    def is_installed(self):
        return find_spec(self.package) is not None

    def takes(self, case):
        return (
            case.name in self.functions
            and (case.a.dtype.name, len(case.a)) in self.shapes
            and (case.g is None or self.has_gradients)
        )

    def run(self, case):
        with mock.patch.dict(os.environ, TAYLOREXP_ENGINE=self.engine):
            return self.compute(case.name, case.a, case.e, case.g)


def on_library(library, name, a, e, g, is_bounded=False):
    bound = 1.01 * max(float(reference.norm(x.astype(complex))) for x in (a, e))
    options = {"max_norm": bound} if is_bounded else {}
    return libraries.load(library).call(FUNCTIONS[name].call, a, e, **options)


def on_torch(name, a, e, g):
    import torch

    a = torch.tensor(a, requires_grad=g is not None)
    result = FUNCTIONS[name].call(a, torch.tensor(e))
    if g is not None:
        (result,) = torch.autograd.grad(
            result, a, torch.tensor(g if result.is_complex() else g.real)
        )
    return result.numpy(force=True)


@cache
def _jitted(name, engine):
    """A trace keeps its engine, so each engine needs its own functions."""
    import jax

    def value(a, e):
        return FUNCTIONS[name].call(a, e)

    def gradient(a, e, g):
        return jax.grad(lambda x: (g.conj() * value(x, e)).real.sum())(a).conj()

    return jax.jit(value), jax.jit(gradient)


def on_jax(name, a, e, g):
    import jax

    value, gradient = _jitted(name, os.environ["TAYLOREXP_ENGINE"])
    with jax.enable_x64(np.finfo(a.dtype).bits == 64):
        return np.asarray(value(a, e) if g is None else gradient(a, e, g))


IN_NUMBA = {
    "expm": lambda a, e: tx.expm(a),
    "expm1m": lambda a, e: tx.expm1m(a),
    "cosm": lambda a, e: tx.cosm(a),
    "sinm": lambda a, e: tx.sinm(a),
    "phim": lambda a, e: tx.phim(a, 2),
    "expm_frechet": lambda a, e: tx.expm_frechet(a, e)[1],
    "expm_multiply": lambda a, e: tx.expm_multiply(a, e),
    "expm_product": lambda a, e: tx.expm_product(np.stack((e, a))),
    "discretize_b": lambda a, e: tx.discretize(a, 1.0, b=e)[1],
    "discretize_q": lambda a, e: tx.discretize(a, 1.0, q=e)[2],
    "logm": lambda a, e: tx.logm(a),
    "sqrtm": lambda a, e: tx.sqrtm(a),
    "powm_0.375": lambda a, e: tx.powm(a, 0.375),
    "powm_-1.5": lambda a, e: tx.powm(a, -1.5),
    "powm_-2": lambda a, e: tx.powm(a, -2),
}


@cache
def _njitted(name):
    import numba

    return numba.njit(IN_NUMBA[name])


def on_numba(name, a, e, g):
    return _njitted(name)(a, e)


def on_mlx(name, a, e, g):
    import mlx.core as mx

    def gradient(a, e):
        return mx.vjp(lambda x: FUNCTIONS[name].call(x, e), [a], [mx.array(g)])[1][0]

    compiled = mx.compile(FUNCTIONS[name].call if g is None else gradient)
    return np.array(compiled(mx.array(a), mx.array(e)))


@cache
def _install_stand_in():
    from tests.standins import cupy_host

    cupy_host.install()


def on_cuda_stand_in(name, a, e, g):
    _install_stand_in()
    return on_library("cupy", name, a, e, g)


BOUNDED = tuple(name for name, function in FUNCTIONS.items() if function.takes_max_norm)
ONE_CUDA_KERNEL = "expm", "cosm", "phim", "expm_frechet", "logm", "sqrtm", "powm_-1.5"
on_device = partial(on_library, "strict-device1")
no_read = partial(Route, reaches_host=False)
ROUTES = {
    "numpy-portable": Route(partial(on_library, "numpy"), "portable"),
    "numpy-fused": Route(partial(on_library, "numpy"), "fused"),
    "torch-portable": Route(on_torch, "portable", "torch", has_gradients=True),
    "torch-fused": Route(on_torch, "fused", "torch", has_gradients=True),
    "device": Route(on_device, "portable", "array_api_strict"),
    "device-max_norm": no_read(
        partial(on_device, is_bounded=True), "portable", "array_api_strict", functions=BOUNDED
    ),
    "jax-kernels": Route(on_jax, "fused", "jax", has_gradients=True, shapes=SHAPES[:3]),
    "numba": Route(on_numba, "fused", "numba", shapes=SHAPES[:2], functions=tuple(IN_NUMBA)),
    "jax-portable": no_read(on_jax, "portable", "jax", has_gradients=True, shapes=SHAPES[1:2]),
    "mlx-compile": no_read(
        on_mlx,
        "portable",
        "mlx",
        has_gradients=True,
        shapes=SHAPES[1:2],
        functions=tuple(name for name in FUNCTIONS if "discretize" not in name),
    ),
    "cuda-stand-in": no_read(
        on_cuda_stand_in, "fused", "cupy", shapes=SHAPES[1:2], functions=ONE_CUDA_KERNEL
    ),
}
