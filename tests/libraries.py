"""The array libraries, devices and engines that the tests run on."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Library(NamedTuple):
    name: str
    array: Callable[[np.ndarray], Any]
    to_numpy: Callable[[Any], np.ndarray]
    engine: str = "portable"

    def call(self, function, *arguments, **options):
        """`function` on this library's copies of NumPy arrays, with its results back in NumPy."""
        given = [self.array(x) if isinstance(x, np.ndarray) else x for x in arguments]
        model = next(
            x for x, y in zip(given, arguments, strict=True) if x is not y or self.is_numpy(y)
        )
        results = function(*given, **options)
        several = isinstance(results, tuple)
        for x in results if several else [results]:
            assert type(x) is type(model) or isinstance(x, np.generic)
            assert getattr(x, "device", "cpu") == getattr(model, "device", "cpu")
        return tuple(map(self.to_numpy, results)) if several else self.to_numpy(results)

    def run(self, function, *arguments, **options):
        return self.call(function, *arguments, engine=self.engine, **options)

    @staticmethod
    def is_numpy(x):
        return isinstance(x, np.ndarray)


def _to_mlx(x):
    import mlx.core as mx
    import pytest

    if x.dtype == np.complex128:
        pytest.skip("MLX has no complex128")
    # Left to itself, it rounds float64 to float32.
    return mx.array(x, mx.float64 if x.dtype == np.float64 else None)


def load(name):
    """A library that cannot be imported is an error, never a skip."""
    library, _, variant = name.partition("-")
    engine = "fused" if variant.endswith("fused") else "portable"
    if library == "numpy":
        return Library(name, np.asarray, np.asarray, engine)
    if library == "torch":
        import torch

        device = "cuda" if "cuda" in variant else "cpu"
        return Library(
            name, lambda x: torch.tensor(x, device=device), lambda x: x.numpy(force=True), engine
        )
    if library == "cupy":
        import cupy

        return Library(name, cupy.asarray, cupy.asnumpy, engine)
    if library == "mlx":
        # Even on the CPU it takes the paths that are meant for a device.
        return Library("mlx-device", _to_mlx, np.array)
    import array_api_strict as strict

    assert library == "strict", f"no library is called {name}"
    host = strict.Device("CPU_DEVICE")
    device = strict.Device(variant) if variant else host
    strict.set_array_api_strict_flags(boolean_indexing=False, data_dependent_shapes=False)
    return Library(
        name, lambda x: strict.asarray(x, device=device), lambda x: np.asarray(x.to_device(host))
    )


EVERY = "numpy numpy-fused torch torch-fused strict strict-device1"
REQUESTED = os.environ.get("TAYLOREXP_TEST_LIBRARIES", EVERY).split()
