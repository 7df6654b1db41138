"""Matrices that are too large for a kernel to keep in registers."""

import pytest

from tests.cases import DTYPES

from .functions import OF_PRODUCTS
from .libraries import on
from .normal import NormalStack

WIDE_NORMS = 1e3, 1e-3, 100, 0.01, 10, 0.1, 1


@pytest.mark.parametrize("dtype", DTYPES)
@on("torch", "cupy")
def test_dtypes(arrays, dtype):
    for count, n in (3, 65), (1, 128), (3, 200):
        NormalStack(count, n, dtype).check_expm(arrays)


@pytest.mark.parametrize(
    ("arrays", "dtype"),
    [("torch", "float32"), ("torch", "complex128"), ("cupy", "float32")],
    indirect=["arrays"],
)
def test_gradient(arrays, dtype):
    for count, n in (3, 65), (1, 200), (300 if arrays.device == "cuda" else 7, 100):
        NormalStack(count, n, dtype).check_expm_gradient(arrays)


@pytest.mark.parametrize("name", OF_PRODUCTS)
@on("torch")
def test_other_functions(arrays, name):
    OF_PRODUCTS[name].check(arrays, 65)


@pytest.mark.parametrize("n", [65, 100, 128, 200, 515])
@on("torch")
def test_few_and_many_matrices(arrays, n):
    for count in (1, 3, 300) if arrays.device == "cuda" else (1, 3):
        NormalStack(count, n).check_expm(arrays)


@on("torch", "cupy", "torch-portable", "cupy-portable")
def test_each_matrix_has_its_own_squarings(arrays):
    NormalStack(15, 100, norms=WIDE_NORMS).check_expm(arrays)


@on("jax-fused")
def test_jax_calls_the_kernel(arrays):
    NormalStack(15, 100, norms=WIDE_NORMS).check_expm_gradient(arrays)
