"""The φ functions."""

import math

import numpy as np
import pytest

import taylorexp as tx
from tests import reference
from tests.cases import gaussian
from tests.reference import error, roundoff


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
    ("dtype", "k"),
    [
        ("float32", 1),
        ("float32", 4),
        pytest.param("float32", 36, marks=pytest.mark.exhaustive),
        pytest.param("float64", 45, marks=pytest.mark.exhaustive),
    ],
)
def test_phi_of_a_diagonal_matrix(library, dtype, k):
    x = np.array([-50, -1, 0, 3, 60], dtype)
    expected = np.diag([reference.in_high_precision(_phi_series(k), [[float(t)]])[0, 0] for t in x])
    assert error(library.run(tx.phim, np.diag(x), k), expected) < 200 * roundoff(dtype)


@pytest.mark.exhaustive
def test_the_highest_phi(engine):
    expected = reference.in_high_precision(_phi_series(170), [[40.0]])
    assert error(tx.phim([[40.0]], 170, engine=engine), expected) < 1e-14


def _phi_series(k):
    return lambda x: sum(
        (x**j / math.factorial(j + k) for j in range(1, 300)), x**0 / math.factorial(k)
    )


def test_a_nilpotent_block_less_the_identity():
    a = 1e7 * np.array([[1.0, 1], [-1, -1]]) - np.eye(2)
    assert error(tx.phim(a, 1), reference.phi(a, 1)) < 1e-9
