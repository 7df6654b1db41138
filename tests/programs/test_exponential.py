"""Values against high precision. gpu_tests runs these same functions on real hardware."""

import numpy as np
import pytest

import taylorexp as tx
from tests import reference
from tests.cases import DTYPES, gaussian, gradient_cases, hard_cases, random_families
from tests.reference import error, roundoff

METHODS = ("auto", "bader-blanes-casas", "paterson-stockmeyer", "pade")


@pytest.mark.parametrize("case", hard_cases(), ids=lambda case: case.name)
def test_hard_case_alone_and_in_a_stack(library, case):
    stack = np.stack([0 * case.a, case.a, gaussian(case.a.shape, 30, case.a.dtype)] * 23)
    for result in library.run(tx.expm, case.a), library.run(tx.expm, stack)[1::3]:
        assert result.dtype == case.a.dtype
        assert error(result, case.expected) <= case.bound


@pytest.mark.parametrize("case", hard_cases(), ids=lambda case: case.name)
@pytest.mark.exhaustive_with(library=["strict-device1"])
def test_hard_case_with_max_norm(library, case):
    # The norm itself may be past the largest float.
    bound = min(2 * float(reference.norm(case.a / 2)), np.finfo(float).max)
    assert error(library.run(tx.expm, case.a, max_norm=bound), case.expected) <= case.bound


@pytest.mark.parametrize("case", gradient_cases(), ids=lambda case: case.name)
def test_frechet_derivative_for_directions_of_any_size(library, case):
    direction, expected = case.expected
    scales = (2.0 ** np.array([-30, 0, 24])[:, None, None]).astype(direction.real.dtype)
    a = case.a.conj().T.copy()
    value, derivative = library.run(tx.expm_frechet, a, direction * scales)
    assert error(derivative / scales, expected) <= case.bound
    assert error(value, reference.exp(a)) <= case.bound


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", METHODS)
def test_every_rung_of_every_method(portable, method, dtype):
    for norm in (1e-17, 1e-8, 1e-4, 0.01, 0.04, 0.2, 0.5, 0.9, 1.6, 2.2, 5, 20):
        a, e = gaussian((3, 3), norm, dtype), gaussian((3, 3), 1, dtype, seed=1)
        value, derivative = portable.run(tx.expm_frechet, a, e, method=method)
        assert error(value, reference.exp(a)) <= 8 * max(1, norm) * roundoff(dtype)
        assert error(derivative, reference.frechet(a, e)) <= 30 * max(1, norm) * roundoff(dtype)


@pytest.mark.parametrize("dtype", DTYPES)
def test_expm1m_keeps_relative_accuracy(library, dtype):
    for norm in (1e-30, 1e-12, 1e-5, 0.03, 1, 6):
        # The second has a trace worth shifting out.
        for a in (
            gaussian((4, 4), norm, dtype),
            gaussian((4, 4), norm / 9, dtype) + np.eye(4, dtype=dtype) * norm,
        ):
            bound = 10 * max(1, norm) * roundoff(dtype)
            assert error(library.run(tx.expm1m, a), reference.expm1(a)) <= bound


@pytest.mark.parametrize("norm", [0.3, 3, 1e3])
def test_triangular_input_gives_an_exactly_triangular_result(library, norm):
    a = np.triu(gaussian((70, 4, 4), norm)) - norm * np.eye(4)
    assert not np.tril(library.run(tx.expm, a), -1).any()
    assert not np.triu(library.run(tx.expm, a.swapaxes(1, 2).copy()), 1).any()


@pytest.mark.parametrize("a", [np.outer([1, 2, 3], [1, 1, -1]), np.array([[2, -1], [4, -2]])])
def test_dense_matrix_whose_square_is_zero(library, a):
    a = 1e7 * a
    assert error(library.run(tx.expm, a), np.eye(len(a)) + a) <= 1e-15


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("repeat", [1, 3])
def test_a_square_that_is_zero_though_its_products_are_rounded(library, dtype, repeat):
    nilpotent = np.kron(np.eye(repeat), np.outer([1, 2, 4], [2, 1, -1]))
    scales = np.geomspace(1e3, 1e10, 9) * (1 + 0.7j if "complex" in dtype else 1)
    a = (scales[:, None, None] * nilpotent).astype(dtype)
    for x, options in (a, {}), (a[4], {}), (a, {"max_norm": 1e12}):
        result = library.run(tx.expm, x, **options)
        assert error(result, np.eye(3 * repeat) + x) <= 2 * roundoff(dtype)


def test_a_multiple_of_the_identity_plus_such_a_matrix(library):
    nilpotent = np.arange(4900.0, 5100)[:, None, None] * np.array([[-1, 1], [-1, 1]])
    result = library.run(tx.expm, np.eye(2) + nilpotent)
    assert error(result, np.e * (np.eye(2) + nilpotent)) <= 1e-15


@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-10])
def test_tol_bounds_the_backward_error(library, tol):
    # For a real diagonal matrix the backward error is read off the logarithm.
    x = np.geomspace(1e-3, 30, 25)
    results = [library.run(tx.expm1m, np.diag([t, -t]), tol=tol) for t in x]
    backward = np.array([abs(np.log1p(r[0, 0]) / t - 1) for r, t in zip(results, x, strict=True)])
    assert tol / 1000 < backward.max() <= tol


@pytest.mark.parametrize(("dtype", "ratio"), [("float64", 0.6), ("float32", 1.1)])
def test_mean_error_beside_scipy(engine, dtype, ratio):
    import scipy.linalg

    floor = roundoff(dtype) / 10
    logs = [
        np.log(
            max(error(tx.expm(a, engine=engine), x), floor)
            / max(error(scipy.linalg.expm(a), x), floor)
        )
        for a, x in random_families(dtype)
    ]
    assert np.exp(np.mean(logs)) <= ratio


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_where_subnormal_numbers_are_flushed_a_result_is_right_or_nan(engine, dtype):
    import torch

    huge = 0.9 * np.finfo(dtype).max
    a = np.array(
        [[[-huge, 0], [huge, -1]], [[-huge, 0], [huge, 0]], [[-1e30, 0], [1e30, -1]]], dtype
    )
    torch.set_flush_denormal(True)
    try:
        result = tx.expm(a, engine=engine)
    finally:
        torch.set_flush_denormal(False)
    assert np.isnan(result[0]).all()
    np.testing.assert_allclose(result[1:, 1], [[1, 1], [np.exp(-1)] * 2], rtol=1e-5)


def test_a_large_diagonal_matrix_needs_no_product(portable, products):
    x = np.linspace(-30, 30, 100)
    for function, exact in (tx.expm, np.exp), (tx.expm1m, np.expm1):
        np.testing.assert_allclose(portable.run(function, np.diag(x)), np.diag(exact(x)), 1e-14)
    assert not products or "device" in portable.name
    almost = np.diag(x) + 1e-30 * np.eye(100, k=-99)
    assert portable.run(tx.expm, almost)[99, 0] > 0
    assert np.isnan(portable.run(tx.expm, np.diag([*x, -np.inf]))).all()


@pytest.mark.parametrize("max_norm", [None, 3e100])
def test_mixed_units_beside_a_diagonal_of_ordinary_size(library, max_norm):
    def matrix(unit):
        return np.array([[-0.5, 2 * unit, 0], [-1 / unit, 0, 0], [0, 0, 1]])

    found = library.run(tx.expm, matrix(1e100), max_norm=max_norm)[0, 0]
    assert abs(found - reference.exp(matrix(1))[0, 0]) < 1e-15
