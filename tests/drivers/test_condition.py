"""The condition number."""

import numpy as np
import pytest

import taylorexp as tx
from tests import reference
from tests.cases import DTYPES, family, gaussian, with_norm
from tests.reference import roundoff


def exact_condition(a):
    units = np.eye(a.size).reshape(-1, *a.shape)
    kronecker = np.array([reference.frechet(a, unit).ravel() for unit in units])
    return np.linalg.norm(kronecker, 2) * np.linalg.norm(a) / np.linalg.norm(reference.exp(a))


@pytest.mark.parametrize("dtype", DTYPES)
def test_condition_number_of_small_matrices(library, dtype):
    stack = gaussian((2, 2, 3, 3), [[0, 0.1], [3, 20]], dtype)
    result = library.run(tx.expm_cond, stack)
    assert (result.shape, result.dtype) == ((2, 2), stack.real.dtype)
    expected = [[exact_condition(a.astype(complex)) for a in row] for row in stack]
    np.testing.assert_allclose(result, expected, rtol=300 * roundoff(dtype))


@pytest.mark.parametrize("n", [5, 30])
@pytest.mark.parametrize("offset", [0, -3e4, 2000])
@pytest.mark.exhaustive_with(library=["strict-device1"], offset=[-3e4, 2000])
def test_condition_number_of_normal_matrices_even_out_of_range(library, n, offset):
    values = np.linspace(-9, 1, n)
    q = np.linalg.qr(gaussian((n, n), 1, "complex128"))[0]
    expected = np.linalg.norm(values + offset) / np.linalg.norm(np.exp(values - 1))
    result = library.run(tx.expm_cond, q * (values + offset) @ q.conj().T)
    assert expected * 0.99 <= result <= expected * (1 + 1e-9)


@pytest.mark.parametrize("kind", ["gaussian", "skew", "triangular", "rate", "unitary"])
def test_the_estimate_is_close_below_the_exact_condition_number(monkeypatch, kind):
    rng = np.random.default_rng(0)
    stack = np.stack([with_norm(family(kind, 14, rng), norm) for norm in (0, 0.1, 4, 60)])
    estimate = tx.expm_cond(stack)
    monkeypatch.setattr("taylorexp._drivers.condition.EXACT_UP_TO", 14)
    exact = tx.expm_cond(stack)
    assert ((0.99 * exact <= estimate) & (estimate <= exact * (1 + 1e-10))).all()


@pytest.mark.parametrize(("rate", "dtype"), [(800, "float64"), (1e12, "float64"), (1e8, "float32")])
@pytest.mark.exhaustive_with(library=["strict-device1"])
def test_condition_number_where_the_exponential_vanishes(library, rate, dtype):
    a = np.array([[[-rate]], [[-2 * rate]]], dtype)
    np.testing.assert_allclose(library.run(tx.expm_cond, a), [rate, 2 * rate], rtol=1e-5)
    np.testing.assert_allclose(library.run(tx.expm_cond, a, max_norm=rate), [rate, np.nan], 1e-5)
