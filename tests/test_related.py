"""Polynomials, the cosine and sine, the φ functions and the condition number."""

import math

import numpy as np
import pytest

import taylorexp as tx

from . import reference
from .cases import DTYPES, family, gaussian, with_norm
from .reference import error, roundoff


def exact_polynomial(coefficients, a):
    def horner(x, one):
        total = 0 * one
        for c in coefficients:
            total = total * x + one * c
        return total

    return reference.in_high_precision(horner, a, np.eye(len(a)))


@pytest.mark.parametrize(
    ("degree", "count"),
    {-1: 0, 0: 0, 1: 0, 2: 1, 3: 2, 4: 2, 6: 3, 7: 4, 9: 4, 12: 5, 16: 6, 40: 11}.items(),
)
def test_polyvalm(portable, products, degree, count):
    a, coefficients = gaussian((4, 4), 1.3), np.random.default_rng(0).standard_normal(degree + 1)
    assert (
        error(
            portable.call(tx.polyvalm, coefficients, a), exact_polynomial(coefficients.tolist(), a)
        )
        < 1e-15
    )
    assert sum(products) == count


def test_python_coefficients_take_the_matrices_precision(portable):
    a = np.float32([[1, 2], [0, 3]])
    assert portable.call(tx.polyvalm, [0.5, 1], a).dtype == "float32"
    np.testing.assert_array_equal(
        portable.call(tx.polyvalm, [1j, 0], a), np.complex64(1j * a), strict=True
    )
    assert np.isnan(portable.call(tx.polyvalm, [1, math.inf], a)).all()
    with pytest.raises(ValueError, match="one axis"):
        portable.call(tx.polyvalm, [[1.0]], a)
    with pytest.raises(TypeError, match="astype"):
        portable.call(tx.polyvalm, ["1"], a)


def test_geometric_sum_for_every_small_k(portable, products):
    a, counts = gaussian((3, 3), 1.1, "complex128"), {}
    for k in range(41):
        products.clear()
        assert error(portable.call(tx.geometric_sum, a, k), exact_polynomial([1] * k, a)) < 4e-15
        counts[k] = sum(products)
    assert [counts[k] for k in (2, 3, 5, 7, 9, 11)] == [0, 1, 2, 3, 3, 4]


@pytest.mark.parametrize("k", [9, 10**6 + 1, 10**100])
def test_geometric_sum_with_a_singular_difference(portable, products, k):
    result = portable.call(tx.geometric_sum, np.array([[1.0, 1], [0, 1]]), k)
    np.testing.assert_allclose(result, [[float(k), k * (k - 1) / 2], [0, float(k)]], rtol=1e-14)
    assert sum(products) <= 2 * math.log2(k)


@pytest.mark.parametrize(
    ("function", "k", "limit"),
    [(tx.geometric_sum, 2**1025, r"2\^1024"), (tx.phim, 10**9, "170"), (tx.phim, -1, "0 to")],
    ids=["sum", "phi", "negative"],
)
def test_k_out_of_range_is_refused_with_the_limit(function, k, limit):
    with pytest.raises(ValueError, match=limit):
        function(np.eye(2), k)
    with pytest.raises(TypeError, match="integer"):
        function(np.eye(2), 2.0)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", ["gaussian", "negative", "triangular"])
def test_cosine_and_sine(portable, dtype, kind):
    rng = np.random.default_rng(3)
    norms = [1e-9, 1e-3, 0.4, 1, 3, 7, 40] + [500] * (kind != "gaussian")
    stack = np.stack([with_norm(family(kind, 6, rng), norm) for norm in norms]).astype(dtype)
    if stack.dtype.kind == "c":
        stack += gaussian(stack.shape, np.minimum(norms, 2), dtype) / 2
    for k, function in enumerate([tx.cosm, tx.sinm]):
        together = portable.call(function, stack)
        for a, norm, in_stack in zip(stack, norms, together, strict=True):
            for result in (
                in_stack,
                portable.call(function, a),
                portable.call(function, a, max_norm=2 * norm),
            ):
                assert error(result, reference.cos_and_sin(a)[k]) < 12 * max(1, norm) * roundoff(
                    dtype
                )


def test_degree_sixteen_of_the_cosine_takes_four_products(portable, products):
    portable.call(tx.cosm, gaussian((5, 5), 0.9))
    assert sum(products) == 4


def phi_matrices():
    mild = gaussian((4, 4), 3)
    yield from (0 * mild, 1e-14 * mild, mild, 10 * mild, gaussian((4, 4), 5, "complex128"))
    yield np.outer([1.0, 2, 0, 1], [3, 1, 1, -2])
    yield np.diag([-1e12, -1e5, -1, 0]) + np.diag([1e12, 1e5, 1], -1)
    yield mild - 1e8 * np.eye(4)
    yield mild - np.diag([0, 0, 1e20, 0])


@pytest.mark.parametrize("k", [0, 1, 2, 5])
def test_phi_on_singular_tiny_and_stiff_matrices(library, k):
    for a in phi_matrices():
        expected = reference.phi(a, k)
        assert error(library.run(tx.phim, a, k), expected) < 1e-14
        assert (
            error(library.run(tx.phim, np.stack([a, 0 * a, a * 1e-3] * 9), k)[::3], expected)
            < 1e-14
        )


@pytest.mark.parametrize(
    ("dtype", "k"), [("float32", 1), ("float32", 4), ("float32", 36), ("float64", 45)]
)
def test_phi_of_a_diagonal_matrix(library, dtype, k):
    x = np.array([-50, -1, 0, 3, 60], dtype)
    expected = np.diag([reference.in_high_precision(_phi_series(k), [[float(t)]])[0, 0] for t in x])
    assert error(library.run(tx.phim, np.diag(x), k), expected) < 200 * roundoff(dtype)


def test_the_highest_phi(engine):
    expected = reference.in_high_precision(_phi_series(170), [[40.0]])
    assert error(tx.phim([[40.0]], 170, engine=engine), expected) < 1e-14


def _phi_series(k):
    return lambda x: sum(
        (x**j / math.factorial(j + k) for j in range(1, 300)), x**0 / math.factorial(k)
    )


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
    monkeypatch.setattr("taylorexp._engines.portable.condition.EXACT_UP_TO", 14)
    exact = tx.expm_cond(stack)
    assert ((0.99 * exact <= estimate) & (estimate <= exact * (1 + 1e-10))).all()


@pytest.mark.parametrize(("rate", "dtype"), [(800, "float64"), (1e12, "float64"), (1e8, "float32")])
def test_condition_number_where_the_exponential_vanishes(library, rate, dtype):
    a = np.array([[[-rate]], [[-2 * rate]]], dtype)
    np.testing.assert_allclose(library.run(tx.expm_cond, a), [rate, 2 * rate], rtol=1e-5)
    np.testing.assert_allclose(library.run(tx.expm_cond, a, max_norm=rate), [rate, np.nan], 1e-5)


def test_cancellation_in_the_squarings_shows_in_other_units_and_a_schur_form_cures_it():
    """The limit that docs/accuracy.md states."""
    a, units = 1e7 * np.array([[1.0, 1], [-1, -1]]) - np.eye(2), np.array([[1, 3], [1 / 3, 1]])
    assert error(tx.phim(a * units, 1) / units, tx.phim(a, 1)) > 1e-2
    schur = np.array([[-1, 2e7], [0, -1]])
    assert error(tx.phim(schur, 1), reference.phi(schur, 1)) < 1e-13
