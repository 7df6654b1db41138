"""What each kind of input gets, from every function of a stack."""

import warnings

import array_api_strict
import numpy as np
import pandas
import pytest
import scipy.sparse
import torch

import taylorexp as tx
from tests import reference
from tests.cases import DTYPES, gaussian
from tests.every_function import LOGARITHMS, MATRIX_FUNCTIONS, OF_ONE_STACK, in_domain

every_function = pytest.mark.parametrize("function", OF_ONE_STACK.values(), ids=OF_ONE_STACK)
matrix_functions = pytest.mark.parametrize(
    "function", MATRIX_FUNCTIONS.values(), ids=MATRIX_FUNCTIONS
)


@pytest.fixture
def auto(library, monkeypatch):
    """The library, with "auto" meaning its engine."""
    monkeypatch.setenv("TAYLOREXP_ENGINE", library.engine)
    return library


@matrix_functions
@pytest.mark.parametrize(
    "shape", [(0, 3, 3), (0, 0), (2, 0, 0), (1, 1), (2, 1, 3, 2, 2), (3, 0, 2, 2)]
)
def test_shapes_and_dtypes_are_kept(auto, function, shape):
    # Each dtype has kernels of its own, which take seconds to compile.
    for dtype in ("float32", "complex128") if auto.engine == "fused" and all(shape) else DTYPES:
        result = auto.call(function, in_domain(function, np.full(shape, 0.5, dtype)))
        assert (result.shape, result.dtype) == (shape, dtype)


@every_function
def test_integers_and_booleans_take_the_default_dtype(portable, function):
    default = "float32" if portable.name.startswith(("torch", "mlx")) else "float64"
    for dtype in "int64", "uint8", "bool":
        a = np.array([[1, 0], [1, 1]], dtype)
        result = portable.call(function, a)
        assert result.dtype == default
        np.testing.assert_array_equal(result, portable.call(function, a.astype(default)))


@every_function
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_computed_in_single_and_rounded_once(function, dtype):
    a = torch.tensor(in_domain(function, gaussian((5, 3, 3), 2))).to(dtype)
    assert torch.equal(function(a), function(a.float()).to(dtype))
    if dtype == torch.float16:
        np.testing.assert_array_equal(
            function(a.numpy()), function(a.float().numpy()).astype("f2"), strict=True
        )


@every_function
def test_whatever_numpy_takes(function):
    a = in_domain(function, gaussian((3, 3), 2))
    with warnings.catch_warnings(action="ignore"):
        matrix = np.matrix(a)
    for given in a.tolist(), matrix, pandas.DataFrame(a), np.ma.array(a):
        result = function(given)
        assert type(result) is np.ndarray
        np.testing.assert_allclose(result, function(a), rtol=1e-14)


@every_function
@pytest.mark.parametrize("n", [3, 17])
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_any_memory_layout_and_no_writing_or_aliasing(monkeypatch, engine, function, n, dtype):
    monkeypatch.setenv("TAYLOREXP_ENGINE", engine)
    a = in_domain(function, gaussian((2, 5, n, n), 3 if n == 3 else 1e-20, dtype))
    unaligned = np.frombuffer(b"\0" + a.tobytes(), dtype, offset=1).reshape(a.shape)
    views = [
        a,
        np.asfortranarray(a),
        a[::-1, ::-1, ::-1, ::-1],
        a.repeat(2, -1)[..., ::2],
        np.broadcast_to(a[0, 0], a.shape),
        a.astype(a.dtype.newbyteorder()),
        unaligned,
    ]
    for view in views:
        clean = np.array(view, dtype, order="C")
        result = function(view)
        np.testing.assert_array_equal(view, clean)
        assert not np.shares_memory(result, view)
        assert result.flags.writeable
        np.testing.assert_allclose(
            result,
            function(clean),
            atol=1e3 * reference.roundoff(dtype) * np.abs(result).max(),
            strict=True,
        )


@every_function
def test_lazily_conjugated_and_negated_tensors(function):
    real, imaginary = (in_domain(function, gaussian((9, 3, 3), 2, seed=k)) for k in range(2))
    a = torch.tensor(real - 1j * imaginary)
    for lazy in a.conj(), a.mH, a.conj().imag:
        torch.testing.assert_close(
            function(lazy), function(torch.tensor(lazy.numpy(force=True).copy()))
        )


@every_function
@pytest.mark.parametrize("shape", [(), (3,), (2, 3), (4, 3, 2)])
def test_what_is_not_square_is_refused_with_its_shape(portable, function, shape):
    with pytest.raises(ValueError, match=r"\(" + ", ".join(map(str, shape))):
        function(portable.array(np.ones(shape)))


@every_function
@pytest.mark.parametrize(
    ("given", "conversion"),
    [
        (scipy.sparse.eye_array(2), "toarray"),
        (np.ma.masked_equal(np.eye(2), 0), "filled"),
        (np.array([["1"]]), "astype"),
        (np.eye(2, dtype=object), "astype"),
        (np.eye(2, dtype=np.longdouble), "float64"),
        (np.eye(2, dtype=np.clongdouble), "complex128"),
        (torch.eye(2).to_sparse(), "to_dense"),
        (torch.eye(2).to(torch.float8_e5m2), "float32"),
    ],
)
def test_unsupported_kinds_name_the_conversion(function, given, conversion):
    with pytest.raises(TypeError, match=conversion):
        function(given)


@pytest.mark.parametrize("function", [tx.expm_frechet, tx.expm_multiply])
def test_two_libraries_or_devices_are_both_named(function):
    with pytest.raises(TypeError, match="numpy and torch"):
        function(np.eye(2), torch.eye(2))
    with pytest.raises(ValueError, match="cpu and meta"):
        function(torch.eye(2), torch.eye(2, device="meta"))
    far = array_api_strict.eye(2, device=array_api_strict.Device("device1"))
    with pytest.raises(ValueError, match=r"CPU_DEVICE.*device1"):
        function(array_api_strict.eye(2), far)


def test_arguments_broadcast_and_promote(library):
    a, e = gaussian((2, 1, 3, 3), 2, "float32"), gaussian((4, 3, 3), 1, "complex128")
    value, derivative = library.run(tx.expm_frechet, a, e)
    assert value.shape == derivative.shape == (2, 4, 3, 3)
    assert value.dtype == derivative.dtype == "complex128"
    assert reference.error(derivative[1, 2], reference.frechet(a[1, 0], e[2])) < 1e-14
    for other in np.ones((1, 1)), np.ones((5, 1, 3, 3)):
        with pytest.raises(ValueError, match=r"\(2, 1, 3, 3\) and"):
            library.run(tx.expm_frechet, a, other)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "taylor"}, ValueError, "bader-blanes-casas"),
        ({"engine": None}, ValueError, "portable"),
        *(({"tol": x}, ValueError, "between 0 and 1") for x in (0, 1, -1e-3, np.nan)),
        *(({"max_norm": x}, ValueError, "finite") for x in (-1, np.inf, np.nan, 10**400)),
        ({"tol": "1e-3"}, TypeError, "real"),
        ({"method": "pade", "engine": "fused"}, RuntimeError, "no fused kernel"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        tx.expm(np.eye(2), **options)


def test_the_environment_says_what_auto_means(monkeypatch):
    a = array_api_strict.eye(2)
    monkeypatch.setenv("TAYLOREXP_ENGINE", "fused")
    with pytest.raises(RuntimeError, match=r"no fused kernel.*array_api_strict"):
        tx.expm(a)
    assert tx.expm(a, engine="portable").shape == (2, 2)
    monkeypatch.setenv("TAYLOREXP_ENGINE", "quick")
    with pytest.raises(ValueError, match=r"TAYLOREXP_ENGINE.*portable"):
        tx.expm(a)


@every_function
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_matrix_that_is_not_finite_spoils_only_itself(auto, function, bad):
    for norm, count in (1e-20, 3), (4, 70):
        a = in_domain(function, gaussian((count, 3, 3), norm))
        clean = auto.call(function, a)
        a[1, 2, 2] = bad
        result = auto.call(function, a)
        assert np.isnan(result[1]).all()
        np.testing.assert_allclose(
            np.delete(result, 1, 0), np.delete(clean, 1, 0), atol=1e-13 * np.abs(clean).max()
        )


def test_a_direction_that_is_not_finite_spoils_only_its_derivative(library):
    a, e = np.zeros((2, 2, 2)), np.ones((2, 2, 2))
    e[0, 0, 1] = np.inf
    value, derivative = library.run(tx.expm_frechet, a, e)
    assert (value == np.eye(2)).all()
    assert np.isnan(derivative[0]).all()
    assert (derivative[1] == 1).all()


@pytest.mark.parametrize("name", [x for x in MATRIX_FUNCTIONS if x not in LOGARITHMS])
def test_overflow_stays_in_its_matrix_and_the_host_warns_once(auto, name):
    function = MATRIX_FUNCTIONS[name]
    a = gaussian((40, 2, 2), 1, "complex128")
    a[[3, 30]] = 1e200 * np.array([[1 + 1j, 1], [0, 2 + 1j]])
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = auto.call(function, a)
    assert np.flatnonzero(~np.isfinite(result).all((1, 2))).tolist() == [3, 30]
    assert [(w.category, "overflow" in str(w.message)) for w in caught] == [
        (RuntimeWarning, True)
    ] * ("device" not in auto.name and "mlx" not in auto.name)
    assert all("taylorexp/_" not in w.filename for w in caught)


def test_overflow_in_rounding_to_half_precision_warns():
    with pytest.warns(RuntimeWarning, match="float16"):
        assert np.isinf(tx.expm(np.float16([[12]])))


@pytest.mark.parametrize("bound", [1e-9, 0.5, 4, 100])
@pytest.mark.parametrize("dtype", DTYPES)
def test_over_max_norm_is_nan_and_over_by_rounding_is_within(library, bound, dtype):
    a = gaussian((40, 4, 4), bound * np.array([1, 1.001, 0.01, 1e6] * 10), dtype)
    over = np.arange(40) % 2 == 1
    results = [
        library.run(tx.expm, a, max_norm=bound),
        *library.run(tx.expm_frechet, a, a, max_norm=bound),
    ]
    for result in results:
        assert np.isnan(result[over]).all()
        assert np.isfinite(result[~over]).all()
    for k in 0, 2:
        assert reference.error(results[0][k], reference.exp(a[k])) < 10 * max(
            1, bound
        ) * reference.roundoff(dtype)


def test_max_norm_allows_for_the_rounding_of_half_precision():
    a = torch.tensor(gaussian((200, 3, 3), 4)).to(torch.bfloat16)
    assert tx.expm(a, max_norm=4).isfinite().all()


def test_only_the_designed_names_are_public():
    import pkgutil

    names = {name for name in dir(tx) if not name.startswith("_")}
    public = {"bench", "integrate", "jax", "scipy", "torch"}
    assert names - public == set(tx.__all__) - public
    modules = {module.name for module in pkgutil.iter_modules(tx.__path__)}
    assert {name for name in modules if not name.startswith("_")} == public | {"precompile"}


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_the_short_cut_for_a_lone_matrix_sees_every_kind_of_view(dtype):
    whole = torch.tensor(gaussian((2, 5, 5), 3, dtype))
    a = whole[1]
    for view in a, a.mT, a.conj(), a._neg_view(), a[1:4, 1:4], a[::2, ::2], a[2:3, 3:4]:
        array = view.numpy(force=True)
        for result in tx.expm(view).numpy(), tx.expm(array):
            assert reference.error(result, reference.exp(array)) < 20 * reference.roundoff(dtype)
    with pytest.warns(RuntimeWarning, match="overflow") as caught:
        tx.expm(1000 * np.abs(a.numpy()))
    assert len(caught) == 1


@pytest.mark.parametrize("t", [[[], [1.0]], [[1.0], 2.0], [[[1.0]], [[1.0, 2.0]]]])
def test_ragged_lists_are_refused(portable, t):
    with pytest.raises(ValueError, match="inhomogeneous"):
        portable.call(tx.expm, np.eye(2), t=t)


def test_nested_lists_beside_any_library(portable):
    a = np.zeros((2, 2), "float32")
    for function in (
        lambda x: tx.expm_multiply(x, [[1.0], [2.0]]),
        lambda x: tx.expm_frechet(x, [[1, 0], [2, 0]])[1][:, :1],
        lambda x: tx.discretize([[0, 0], [0, 0]], 1, b=[[1], [2]], q=x).b,
    ):
        result = portable.call(function, a)
        assert result.tolist() == [[1], [2]]
        assert result.dtype == ("float64" if portable.name == "numpy" else "float32")
