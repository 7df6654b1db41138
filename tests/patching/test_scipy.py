"""A patched call gives what SciPy gives: the same type, dtype, warnings and errors."""

import inspect
import warnings
from unittest import mock

import numpy as np
import pytest
from scipy import linalg, signal, sparse
from scipy.sparse import linalg as sparse_linalg

import taylorexp as tx

A = np.array([[2.0, 1, 0], [0.5, 3, 1], [0, 1, 4]])
B = np.array([1.0, 2, 3])
TURN = np.array([[1.0, -1], [1, 1]])
UNUSUAL = {
    **{str(np.dtype(x)): A.astype(x) for x in ("e", "f", "F", "D", "g", "?", "b", "l", ">f8", "O")},
    "list": A.tolist(),
    "stack": np.stack([A, A.T]),
    "matrix": A.view(np.matrix),
    "masked": np.ma.masked_equal(A, 0),
    "sparse": sparse.csr_array(A),
    "scalar": 2.0,
    "1 x 1": np.array([[-2.0]]),
    "empty": np.zeros((0, 0)),
    "wide": A[:2],
    "text": "text",
    "minus infinity": np.diag([-np.inf, 1]),
    "nan": np.diag([np.nan, 1]),
    "singular": np.diag([0.0, 1]),
    "nilpotent": np.array([[0.0, 1], [0, 0]]),
    "negative": -A,
    "complex eigenvalues": TURN,
    "overflow": 1000 * A,
    "just under the cut": np.diag([-1 - 1e-14j, 1]),
    "on each side of the cut": np.diag(np.exp([-1j * np.pi, 1j * np.pi])),
    "slightly indefinite": np.diag([10, -1e-6]).astype("f"),
    "of rank 1": np.ones((3, 3)),
}
DENSE = {
    **dict.fromkeys(["expm", "cosm", "sinm", "logm", "sqrtm", "expm_cond"], lambda a: (a,)),
    "expm_frechet": lambda a: (a, a),
    "fractional_matrix_power": lambda a: (a, 0.3),
}


def outcome(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = call()
        except Exception as error:
            result = error
    return result, {(x.category, str(x.message)) for x in caught}


def check(call):
    expected, warned = outcome(call)
    with tx.patch("scipy"):
        found, warns = outcome(call)
    assert warns <= warned
    assert type(found) is type(expected)
    if isinstance(expected, Exception):
        assert (str(found), type(found.__context__)) == (str(expected), type(expected.__context__))
        return
    pairs = zip(found, expected, strict=True) if type(found) is tuple else [(found, expected)]
    for x, y in pairs:
        x, y = (m.toarray() if sparse.issparse(m) else np.asarray(m) for m in (x, y))
        assert (x.dtype, x.shape) == (y.dtype, y.shape)
        size = np.abs((z := y.astype(complex))[np.isfinite(z)]).max(initial=0)
        tolerance = 1e-4 if x.dtype.char in "fF" else 1e-10
        np.testing.assert_allclose(x.astype(complex), z, rtol=0, atol=tolerance * size)


@pytest.mark.parametrize("name", DENSE)
def test_usual_calls_are_ours(name, takers):
    check(lambda: getattr(linalg, name)(*DENSE[name](A)))
    assert takers == ["ours"]


# SciPy's own logarithm may never return for these, and its `expm_cond` fails where ours is right.
LEFT_OUT = {("logm", "minus infinity"), ("logm", "nan"), ("expm_cond", "overflow")}


@pytest.mark.parametrize(
    ("name", "kind"), [(x, y) for x in DENSE for y in UNUSUAL if (x, y) not in LEFT_OUT]
)
def test_unusual_input(name, kind, monkeypatch):
    monkeypatch.setenv("TAYLOREXP_ENGINE", "portable")  # no kernel to build for each dtype
    check(lambda: getattr(linalg, name)(*DENSE[name](UNUSUAL[kind])))


@pytest.mark.parametrize("kind", UNUSUAL)
def test_unusual_input_of_the_sparse_functions(kind):
    check(lambda: sparse_linalg.expm(UNUSUAL[kind]))
    check(lambda: sparse_linalg.expm_multiply(UNUSUAL[kind], B))
    check(lambda: sparse_linalg.expm_multiply(A, UNUSUAL[kind]))


@pytest.mark.parametrize(
    "call",
    [
        lambda: linalg.expm(A=A),
        lambda: linalg.expm_frechet(A, A.T, "blockEnlarge", compute_expm=False),
        lambda: linalg.logm(np.stack([A, 1j * A])),
        lambda: linalg.sqrtm(np.eye(70) + 1),
        lambda: linalg.coshm(A),
        lambda: linalg.tanm(A),
        lambda: signal.cont2discrete((A, B[:, None], B[None], np.eye(1)), 0.1)[:2],
        lambda: sparse_linalg.expm(sparse.csc_array(A)),
        lambda: sparse_linalg.expm(sparse.csc_matrix(A)),
        lambda: sparse_linalg.expm_multiply(sparse.csr_array(A), B),
        lambda: sparse_linalg.expm_multiply(sparse.dia_matrix(A), 1j * A, 0, 1, 5, False),
        lambda: sparse_linalg.expm_multiply(A, B, start=1, stop=2),
    ],
)
def test_other_calls_that_are_ours(call, takers):
    check(call)
    assert set(takers) == {"ours"}


@pytest.mark.parametrize(
    "call",
    [
        lambda: linalg.expm(A, t=2),
        lambda: linalg.expm(),
        lambda: linalg.logm(A, disp=False),
        lambda: linalg.logm(UNUSUAL["singular"]),
        lambda: linalg.sqrtm(A, blocksize=2),
        lambda: linalg.sqrtm(np.eye(70) - 1),
        lambda: linalg.sqrtm(np.tri(70)),
        lambda: linalg.expm_frechet(A, A, method="other"),
        lambda: linalg.expm_cond(np.eye(13)),
        lambda: linalg.fractional_matrix_power(A, 2),
        lambda: linalg.fractional_matrix_power(TURN, 0.5),
        lambda: linalg.cosm(A.astype("e")),  # which calls `expm`
        lambda: sparse_linalg.expm(sparse.csr_array(A)),
        lambda: sparse_linalg.expm_multiply(sparse_linalg.aslinearoperator(A), B, traceA=9),
        lambda: sparse_linalg.expm_multiply(A, B, 0, 1, 1),
        lambda: sparse_linalg.expm_multiply(A, np.array(1.0)),
        lambda: sparse_linalg.expm_multiply(sparse.lil_array(A), B),
        lambda: sparse_linalg.expm(sparse.csc_array(A[:2])),
        lambda: sparse_linalg.expm_multiply(A, B, stop=1),
    ],
)
def test_calls_that_go_to_the_original(call, takers):
    check(call)
    assert takers == ["original"]


def test_a_replacement_can_be_inspected_and_mocked(patched):
    assert inspect.isfunction(linalg.expm)
    with mock.patch("scipy.linalg.expm", autospec=True) as expm:
        linalg.expm(1)
    expm.assert_called_once_with(A=1)


def test_our_own_functions_still_warn(patched):
    with pytest.warns(tx.AccuracyWarning):
        tx.logm(UNUSUAL["singular"])
    assert not patched
