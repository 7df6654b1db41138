"""MLX's dtypes and transforms. `nox -s mlx` runs these."""

import mlx.core as mx
import numpy as np
import pytest

import taylorexp as tx

from .. import reference
from ..cases import gaussian
from ..every_function import MATRIX_FUNCTIONS, OF_ONE_STACK, in_domain

SINGLE = 2e-5


def stack(dtype="float32", seed=0):
    """Three matrices that need different numbers of squarings."""
    real, imag = np.random.default_rng(seed).normal(size=(2, 3, 3, 3))
    a = real + 1j * imag if dtype == "complex64" else real
    return (a * np.array([0.01, 1, 4])[:, None, None]).astype(dtype)


def each(function, *stacks):
    return np.array([*map(function, *stacks)])


def assert_close(x, expected, tolerance=SINGLE):
    assert x.shape == expected.shape
    assert reference.error(np.array(x), expected) < tolerance


@pytest.mark.parametrize("name", OF_ONE_STACK)
@pytest.mark.parametrize("dtype", ["float16", "bfloat16", "int32", "bool_"])
def test_other_dtypes_are_computed_in_float32(name, dtype):
    function, a = OF_ONE_STACK[name], mx.array([[1, 0], [1, 1]]).astype(getattr(mx, dtype))
    result = function(a)
    assert result.dtype == (a.dtype if "float" in dtype else mx.float32)
    assert mx.array_equal(result, function(a.astype(mx.float32)).astype(result.dtype))


def test_complex128_is_refused():
    with pytest.raises(TypeError, match="no complex128"):
        tx.expm(mx.eye(2, dtype=mx.float64), t=1j)
    with pytest.raises(TypeError, match="no complex128"):
        tx.expm_frechet(mx.eye(2, dtype=mx.float64), 1j * mx.eye(2))


@pytest.mark.parametrize("max_norm", [None, 40])
@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_transforms_nest(dtype, max_norm):
    def expm(x):
        return tx.expm(x, max_norm=max_norm)

    def loss(x, weights, function=expm):
        return (function(x) * weights.conj()).sum().real

    a, g = stack(dtype), stack(dtype, 1)
    x, y = mx.array(a), mx.array(g)
    value, gradient = each(reference.exp, a), each(reference.frechet, a.conj().swapaxes(1, 2), g)
    assert_close(mx.vmap(expm)(x), value)
    assert_close(mx.vmap(expm, in_axes=2)(mx.moveaxis(x, 0, 2)), value)
    assert_close(mx.vmap(mx.vmap(expm))(mx.stack([x, x]))[1], value)
    assert_close(mx.grad(loss)(x, y), gradient)
    assert_close(mx.vmap(mx.grad(loss))(x, y), gradient)
    assert_close(mx.grad(loss)(x, y, mx.vmap(expm)), gradient)
    assert_close(mx.jvp(expm, [x], [y])[1][0], each(reference.frechet, a, g))


def test_vmap_over_directions_alone():
    a, e = stack()[2], stack(seed=1)
    result = mx.vmap(lambda y: tx.expm_frechet(mx.array(a), y)[1])(mx.array(e))
    assert_close(result, each(reference.frechet, [a] * 3, e))


def test_second_derivatives():
    a, e, g = (stack(seed=k)[1] for k in range(3))
    slope = mx.grad(lambda x: (tx.expm(x) * mx.array(g)).sum())
    curvature = mx.grad(lambda x: (slope(x) * mx.array(e)).sum())(mx.array(a))
    assert_close(curvature, reference.second_frechet(a.T, e.T, g))


@pytest.mark.parametrize("name", MATRIX_FUNCTIONS)
def test_every_gradient(name):
    def loss(x):
        return OF_ONE_STACK[name](x).sum()

    a, e = (in_domain(OF_ONE_STACK[name], stack("float64", k)[1]) for k in range(2))
    a, e = mx.array(a, mx.float64), mx.array(e, mx.float64)
    difference = (loss(a + 1e-6 * e) - loss(a - 1e-6 * e)).item() / 2e-6
    assert (mx.grad(loss)(a) * e).sum().item() == pytest.approx(difference, rel=1e-6)


def test_discretize_asks_for_a_bound_under_vmap():
    def transition(max_norm):
        return mx.vmap(lambda x: tx.discretize(x, 1.0, q=x, max_norm=max_norm)[0])

    a = stack()
    with pytest.raises(TypeError, match="pass max_norm"):
        transition(None)(mx.array(a))
    assert_close(transition(40)(mx.array(a)), each(reference.exp, a))


@pytest.mark.parametrize(
    "name", [x for x in OF_ONE_STACK if x not in ("discretize", "logm", "sqrtm", "powm")]
)
def test_vmap_needs_no_bound(name):
    function = OF_ONE_STACK[name]
    a = mx.array(in_domain(function, stack("float64")), mx.float64)
    np.testing.assert_allclose(mx.vmap(function)(a), function(a), rtol=1e-9)


@pytest.mark.parametrize("max_norm", [None, 40])
def test_compile(max_norm):
    a, compiled = stack(), mx.compile(lambda x: tx.expm(x, max_norm=max_norm))
    assert_close(compiled(mx.array(a)), each(reference.exp, a))


@pytest.mark.parametrize("times", [[1, 2], [0.5, 1j]])
def test_an_operator(times):
    a = stack()[1]

    class Operator:
        shape, dtype = a.shape, mx.float32

        def __matmul__(self, x):
            return mx.array(a) @ x

    result = tx.expm_multiply(Operator(), mx.eye(3), t=times, max_norm=10)
    assert_close(result, each(lambda t: reference.exp(t * a), times))


@pytest.mark.filterwarnings("ignore::taylorexp.AccuracyWarning")
def test_the_way_back():
    x = gaussian((2, 3, 3), 1, "float32")
    a = mx.array(np.stack([*map(reference.exp, x)]).astype("float32"))
    for found, share in (tx.sqrtm(a), 0.5), (tx.powm(a, -1.5), -1.5):
        assert reference.error(np.asarray(found)[1], reference.exp(share * x[1])) < SINGLE
    assert reference.error(np.asarray(tx.logm(a)), x) < SINGLE
    assert np.isnan(np.asarray(tx.logm(mx.array([[1.0, 1], [0, 0]])))).all()


def test_a_whole_power_compiles():
    a = mx.array([[1.0, 2], [0, 1]])
    assert mx.compile(lambda x: tx.powm(x, 5))(a).tolist() == [[1, 10], [0, 1]]
