"""`expm` and its gradient on each library and engine, in each dtype and layout of the kernel."""

import numpy as np
import pytest

import taylorexp as tx
from tests import reference
from tests.cases import DTYPES, gaussian

from . import spectral
from .libraries import on
from .normal import NormalStack

ENGINES = (
    "torch-fused",
    "torch-portable",
    "cupy-fused",
    "cupy-portable",
    "jax-portable",
    "jax-fused",
)
# More than a block, and no whole number of blocks.
COUNT = 131


@on(*ENGINES)
def test_value(arrays):
    NormalStack(COUNT, 4).check_expm(arrays)


@on(*ENGINES)
def test_gradient(arrays):
    NormalStack(COUNT, 4).check_expm_gradient(arrays)


@pytest.mark.parametrize("dtype", DTYPES)
@on("torch-fused", "cupy-fused", "torch-portable")
def test_dtypes(arrays, dtype):
    NormalStack(COUNT, 12, dtype).check_expm(arrays)


@pytest.mark.parametrize("n", [3, 32, 64])
@on("torch-fused")
def test_a_thread_a_warp_or_a_block_to_a_matrix(arrays, n):
    NormalStack(COUNT, n).check_expm(arrays)


@pytest.mark.parametrize(("n", "dtype"), [(12, "float64"), (12, "complex64"), (32, "float32")])
@on("torch-fused")
def test_gradients_of_other_kernels(arrays, n, dtype):
    NormalStack(COUNT, n, dtype).check_expm_gradient(arrays)


@on("torch", "cupy")
def test_strided_and_long_stacks(arrays):
    stack = NormalStack(100_001, 4)
    stack.check_expm(arrays)
    spread = np.repeat(stack.a.swapaxes(1, 2), 2, 0).copy()
    stack.check_value(arrays.run(lambda x: tx.expm(x[::2].swapaxes(1, 2)), spread))


@pytest.mark.parametrize(
    ("arrays", "dtype", "n"),
    [
        ("torch", "float16", 4),
        ("torch", "bfloat16", 4),
        ("torch", "bfloat16", 100),
        ("cupy", "float16", 4),
        ("jax-fused", "float16", 4),
        ("jax-fused", "bfloat16", 4),
        ("jax-portable", "bfloat16", 4),
    ],
    indirect=["arrays"],
)
def test_half_precision(arrays, dtype, n):
    if arrays.device == "cpu" and not arrays.has_autograd:
        pytest.skip("CuPy's stand-in has no float16 kernels")
    # Sixty-fourths up to 1 are exact in both dtypes.
    a, g = np.round(64 * gaussian((2, 5, n, n), 1 + n / 4, "float32").clip(-1, 1)) / 64

    def in_half(function):
        def call(*arguments):
            result = function(*(half := [arrays.cast(x, dtype) for x in arguments]))
            assert result.dtype == half[0].dtype
            return arrays.cast(result, "float32")

        return call

    if arrays.has_autograd:
        value, (gradient,) = arrays.run_with_gradients(in_half(tx.expm), g, a)
    else:
        value = arrays.run(in_half(tx.expm), a)
        gradient = arrays.run(in_half(lambda *x: tx.expm_frechet(*x)[1]), a.swapaxes(1, 2), g)
    wide, roundoff = a.astype(float), {"float16": 2.0**-11, "bfloat16": 2.0**-8}[dtype]
    # Computed in float32, and rounded once.
    assert reference.error(value, spectral.exp(wide)) < 1.02 * roundoff
    assert reference.error(gradient, spectral.frechet(wide.swapaxes(1, 2), g)) < 1.02 * roundoff
