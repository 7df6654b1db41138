"""Matrices on which scaling and squaring is known to fail, and a GPU's own arithmetic."""

import numpy as np
import pytest
from scipy.linalg import block_diag

import taylorexp as tx
from tests.cases import DTYPES, Case, hard_cases, stored_cases
from tests.reference import error

from .libraries import on
from .normal import NormalStack


def embedded(a, n):
    """Return an n × n matrix with copies of `a` along its diagonal, and then its mean eigenvalue.

    Zeros there would outweigh a result that decays, whose error would then no longer be small.
    """
    copies, rest = divmod(n, len(a))
    return block_diag(*[a] * copies, *[np.sum(a.diagonal() / len(a))] * rest).astype(a.dtype)


def wrong_when_embedded(arrays, cases, n):
    """Return the errors that pass their bounds, by name. One kernel takes all the cases."""
    results, wrong = arrays.run(tx.expm, np.stack([embedded(case.a, n) for case in cases])), {}
    for case, result in zip(cases, results, strict=True):
        expected = block_diag(*[case.expected] * (n // len(case.a)))
        if not (found := error(result[: len(expected), : len(expected)], expected)) <= case.bound:
            wrong[case.name] = found, case.bound
    return wrong


@on("torch", "cupy", "torch-portable", "jax-fused", "jax-portable")
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_hard_cases(arrays, dtype):
    cases = [case for case in hard_cases() if case.a.dtype == dtype]
    if dtype == "float32" or hasattr(arrays, "jax"):  # subnormal numbers may be flushed
        cases = [case for case in cases if not case.name.startswith("norm overflows")]
    assert wrong_when_embedded(arrays, cases, 12) == {}  # each of their sizes divides 12


@pytest.mark.parametrize(
    ("arrays", "n", "dtype"),
    [
        *(("torch", n, dtype) for n in (12, 100) for dtype in DTYPES if dtype != "complex64"),
        *(("torch", n, dtype) for n in (20, 64) for dtype in ("float32", "float64")),
        ("torch-portable", 12, "float64"),
        ("cupy", 12, "float64"),
        ("cupy", 100, "float64"),
        ("jax-fused", 12, "float64"),
        ("jax-portable", 12, "float64"),
    ],
    indirect=["arrays"],
)
def test_squarings_that_cancel(arrays, n, dtype):
    stored = [x for x in stored_cases("cancelling") if x["dtype"] == dtype]
    cases = [Case(*(x[field] for field in Case._fields)) for x in stored]
    cases.insert(1, Case("not flagged", np.zeros((1, 1), dtype), np.ones((1, 1)), 0))
    assert wrong_when_embedded(arrays, cases, n) == {}


@on("torch", "cupy", "torch-portable", "cupy-portable", "jax-fused", "jax-portable")
def test_flushed_subnormals_give_nan_or_the_right_result(arrays):
    (x, _), (y, z) = (a := np.float32([[-3.0625412e38, 0], [2.1415701e38, -1.1619976]])).tolist()
    result = arrays.run(tx.expm, a)
    expected = np.exp(z) * np.array([[0, 0], [y / (z - x), 1]])
    assert np.isnan(result).all() or error(result, expected) < 3e-6, result


@on("torch", "cupy", "jax-fused", "jax-portable")
def test_nan_and_infinity_stay_in_their_matrices(arrays):
    stack = NormalStack(10, 4)
    spoiled = np.repeat(stack.a, 2, 0)
    spoiled[1::4, 0, 3], spoiled[3::4, 2, 2] = np.nan, np.inf
    result = arrays.run(tx.expm, spoiled)
    assert np.isnan(result[1::2]).all()
    stack.check_value(result[::2])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@on("jax-portable", "torch-portable", "cupy-portable")
def test_scaling_by_powers_of_two_is_exact(arrays, dtype):
    """exp(N) = I + N has no rounding error, unless a power of two has."""
    exponents = np.arange(-90, 90) if dtype == "float32" else np.arange(-900, 900, 7)
    a = np.zeros((len(exponents), 4, 4), dtype)
    a[:, 0, 3] = np.ldexp(1.0, exponents)
    np.testing.assert_array_equal(arrays.run(tx.expm, a), a + np.eye(4))


@pytest.fixture
def tf32(arrays):
    """Allow TF32 in the library's own products. JAX does so by default."""
    if hasattr(arrays, "torch"):
        arrays.torch.set_float32_matmul_precision("high")
        yield
        assert arrays.torch.get_float32_matmul_precision() == "high"
        arrays.torch.set_float32_matmul_precision("highest")
    elif hasattr(arrays, "cupy"):
        core = arrays.cupy._core  # what CUPY_TF32=1 does when CuPy is imported
        core.set_compute_type(np.float32, core._routines_linalg.COMPUTE_TYPE_TF32)
        yield
        core.set_compute_type(np.float32, core._routines_linalg.COMPUTE_TYPE_DEFAULT)
    else:
        yield


@pytest.mark.usefixtures("tf32")
@on("torch", "torch-portable", "cupy-portable", "jax-portable")
def test_tf32_does_not_lower_the_accuracy(arrays):
    NormalStack(3, 128).check_expm_gradient(arrays)
