"""Polynomials and the geometric sum."""

import math

import numpy as np
import pytest

import taylorexp as tx
from tests import reference
from tests.cases import gaussian
from tests.reference import error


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
