"""SciPy's signatures. `nox -s scipy_suite` runs SciPy's own tests on them."""

import inspect

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg

import taylorexp.scipy as ours

from . import reference
from .cases import gaussian
from .sparse.test_sparse import error, on_ring, ring

A, E = gaussian((2, 4, 4), 3, np.float64)


@pytest.mark.parametrize("name", ours.__all__)
def test_the_signatures_are_scipys(name):
    def parameters(module):
        found = inspect.signature(getattr(module, name)).parameters.values()
        return [(x.name, x.kind, x.default) for x in found if x.name not in ("disp", "blocksize")]

    theirs = scipy.sparse.linalg if name == "expm_multiply" else scipy.linalg
    assert parameters(ours) == parameters(theirs)


def test_scalars_keywords_and_dtypes():
    assert ours.expm(2).tolist() == ours.expm([2]).tolist() == [[pytest.approx(np.exp(2))]]
    for given, made in ("?", "d"), ("e", "f"), ("F", "F"), ("g", "d"), ("G", "D"), ("O", "d"):
        assert ours.expm(A=np.eye(2, dtype=given)).dtype == made
    cos, sin = reference.cos_and_sin(A)
    assert reference.error(ours.cosm(A=A.tolist()), cos) < 1e-14
    assert reference.error(ours.sinm(A=A), sin) < 1e-14
    assert ours.expm_cond([[-3]]) == pytest.approx(3)
    assert isinstance(ours.expm_cond(A.astype("f4")), float)
    for function in ours.expm, ours.cosm, ours.expm_cond:
        with pytest.raises(np.linalg.LinAlgError, match="square"):
            function(np.ones((2, 3)))


@pytest.mark.parametrize("method", [None, "SPS", "blockEnlarge"])
def test_the_derivative_with_and_without_the_exponential(method):
    value, derivative = ours.expm_frechet(A=A, E=E, method=method)
    assert reference.error(value, reference.exp(A)) < 1e-14
    assert reference.error(derivative, reference.frechet(A, E)) < 1e-14
    assert np.array_equal(ours.expm_frechet(A, E, method, False), derivative)


def test_bad_input():
    with pytest.raises(ValueError, match="SPS"):
        ours.expm_frechet(A, E, "other")
    with pytest.raises(ValueError, match="NaN"):
        ours.expm_frechet(A, E * np.nan)
    with pytest.raises(ValueError, match="NaN"):
        ours.expm_cond(A * np.inf)
    assert np.isnan(ours.expm_frechet(A, E * np.nan, None, False, check_finite=False)).all()


@pytest.mark.parametrize("kind", [sp.csc_matrix, sp.csr_array, sp.coo_array])
def test_a_sparse_exponential_keeps_its_blocks_apart(kind):
    order = np.random.default_rng(0).permutation(12)
    a = scipy.linalg.block_diag(A, [[0]], E, [[0, 1], [0, 0]], [[-2]])[order][:, order]
    result = ours.expm(kind(a))
    assert type(result) is (sp.csr_array if kind is sp.coo_array else kind)
    np.testing.assert_allclose(result.toarray(), reference.exp(a), rtol=1e-13)
    np.testing.assert_allclose(ours.expm(sp.eye_array(10**5, dtype=int)).diagonal(), np.e)
    assert ours.expm(kind((0, 0))).shape == (0, 0)


def test_the_action_on_a_grid_of_times():
    b = E[:, :2]
    for a in A, sp.csr_array(A):
        result = ours.expm_multiply(A=a, B=b, start=1, stop=2, num=4, endpoint=False)
        np.testing.assert_allclose(result[2], reference.exp(1.5 * A) @ b, rtol=1e-12)
        assert ours.expm_multiply(a, b[:, 0], 0, 1).shape == (50, 4)
        result = ours.expm_multiply(a, sp.csc_array(b))
        np.testing.assert_allclose(result.toarray(), reference.exp(A) @ b, rtol=1e-12)


@pytest.mark.parametrize("diagonals", [(500.0, -1000.0, 500.0), (50j, -100j, 50j)])
def test_an_operator_needs_no_bound(diagonals):
    a, b = ring(16, *diagonals), np.random.default_rng(0).random(16)
    operator, truth = scipy.sparse.linalg.aslinearoperator(a), on_ring(*diagonals, b, 1)
    assert error(ours.expm_multiply(operator, b, traceA=a.trace()), truth) < 1e-12
    with pytest.warns(UserWarning, match="traceA"):
        assert error(ours.expm_multiply(operator, b), truth) < 1e-12


def test_an_operator_whose_norm_is_estimated_as_zero():
    a = np.array([[-1.0, 1, 0], [1, -1, 0], [0, 0, 0]])
    result = ours.expm_multiply(scipy.sparse.linalg.aslinearoperator(a), [1, 2, 3], traceA=0)
    np.testing.assert_allclose(result, [1.5 - np.exp(-2) / 2, 1.5 + np.exp(-2) / 2, 3], rtol=1e-14)


@pytest.mark.filterwarnings("ignore:Trace of LinearOperator")
def test_operators_that_are_laplacians():
    rng = np.random.default_rng(0)
    for n in rng.integers(3, 12, 150):
        edges = np.triu(rng.random((n, n)) < 0.25, 1) * 1.0
        a, b = edges + edges.T - np.diag((edges + edges.T).sum(0)), rng.random(n)
        result = ours.expm_multiply(scipy.sparse.linalg.aslinearoperator(a), b)
        assert error(result, reference.exp(a) @ b) < 1e-13


def test_an_operator_without_its_adjoint_is_told_so():
    class Negation(scipy.sparse.linalg.LinearOperator):
        def _matvec(self, x):
            return -x

    for a in scipy.sparse.linalg.LinearOperator((3, 3), np.negative), Negation(float, (3, 3)):
        with pytest.raises(TypeError, match="needs its rmatvec"):
            ours.expm_multiply(a, np.ones(3), traceA=-3)


def test_principal_values_are_complex_if_need_be():
    assert ours.sqrtm([[4, 0], [0, 9]]).dtype == float
    np.testing.assert_allclose(ours.sqrtm(-np.eye(2)), 1j * np.eye(2), atol=1e-15)
    np.testing.assert_allclose(ours.logm(-1.0), [[np.pi * 1j]], atol=1e-15)
    np.testing.assert_allclose(ours.fractional_matrix_power([[-8]], 1 / 3), [[1 + 3**0.5 * 1j]])
