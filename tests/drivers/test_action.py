"""expm_multiply, by the series and by forming the exponential."""

import numpy as np
import pytest

import taylorexp as tx
from taylorexp._drivers import action
from tests import reference
from tests.cases import DTYPES, birth_chain, gaussian
from tests.reference import error, roundoff


@pytest.fixture(params=["series", "formed"])
def route(request, monkeypatch):
    """Makes small matrices go the way that large ones would."""
    choose = action.rays_if_cheaper
    n = 10**5 if request.param == "series" else 1

    def chosen(times, norm, precision, *_):
        rays = choose(times, norm, precision, 1, 1, n, 1)
        assert (rays is None) == (request.param == "formed") or times.size > 5
        return rays if request.param == "series" else None

    monkeypatch.setattr(action, "rays_if_cheaper", chosen)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("t", [[2.5, -1, 0, 0.25, 2.5, 1.125], [0.0], [1j, 0.5 - 2j, -1, 3j]])
def test_many_times_in_any_order(portable, route, dtype, t):
    if "mlx" in portable.name and np.result_type(dtype, *t) == np.complex128:
        pytest.skip("MLX has no complex128")
    a, b = gaussian((2, 1, 5, 5), [[1], [6]], dtype), gaussian((3, 5, 2), 1, dtype)
    result = portable.run(tx.expm_multiply, a, b, t=t)
    assert result.shape == (len(t), 2, 3, 5, 2)
    assert result.dtype == np.result_type(a, *t)
    for k, time in enumerate(t):
        for i in range(2):
            expected = reference.exp(time * a[i, 0].astype(complex)) @ b
            assert error(result[k, i], expected) < 60 * roundoff(dtype)


def test_a_vector_and_one_time(portable, route):
    a, b = gaussian((3, 4, 4), 5), np.arange(4) + 1j
    expected = np.array([reference.exp(x) @ b for x in a])
    result = portable.run(tx.expm_multiply, a, b)
    assert (result.shape, result.dtype) == (expected.shape, expected.dtype)
    np.testing.assert_allclose(result, expected, atol=1e-13)
    times = portable.array(np.array([1.0, 0]))
    np.testing.assert_allclose(
        portable.run(tx.expm_multiply, a[0], b, t=times), [expected[0], b], atol=1e-13
    )


def test_a_large_matrix_takes_the_series_and_a_huge_norm_does_not(products):
    n = 400
    a, b = np.eye(n, k=1) * 4, np.eye(n)[-1]
    expected = np.cumprod([1, *(4 / np.arange(1, n))])[::-1]
    np.testing.assert_allclose(tx.expm_multiply(a, b), expected, atol=1e-14)
    assert not products
    assert not tx.expm_multiply(a - 1e30 * np.eye(n), b).any()
    assert 0 < sum(products) < 200


def test_what_is_not_finite_spoils_only_its_own_results():
    a, b = gaussian((3, 2, 2), 1), np.ones((3, 2, 2))
    b[1, 0, 0] = np.inf
    result = tx.expm_multiply(a, b, t=[1, np.nan])
    assert np.isnan(result).all((2, 3)).tolist() == [[False, True, False], [True] * 3]
    assert np.isnan(tx.expm_multiply(a, b[0], t=[1, 9], max_norm=2)).all((1, 2, 3)).tolist() == [
        False,
        True,
    ]


def test_shapes():
    assert tx.expm_multiply(np.eye(2), np.ones(2), t=[]).shape == (0, 2)
    assert tx.expm_multiply(np.eye(2), np.ones((2, 0))).shape == (2, 0)
    for b, t in (np.ones(3), 1), (np.ones((3, 2)), 1), (1.0, 1):
        with pytest.raises(ValueError, match="shape"):
            tx.expm_multiply(np.eye(2), b, t=t)


@pytest.mark.parametrize("t", [[0.0], [0.7, -2, 0]])
@pytest.mark.parametrize("scale", [0, 1])
def test_gradients_in_the_matrix_the_vector_and_the_times(route, t, scale):
    import torch

    arrays = scale * gaussian((3, 3), 3), scale * np.arange(3.0), np.array(t)
    tensors = [torch.tensor(x, requires_grad=True) for x in arrays]
    assert torch.autograd.gradcheck(
        lambda a, b, t: tx.expm_multiply(a, b + 1, t=t), tensors, fast_mode=True
    )


@pytest.mark.parametrize(
    ("rate", "size", "t"), [(1e-20, 1e-26, 1e20), (-1e15, 1e24, 1e-15), (1, 1, 1e-40j)]
)
def test_only_the_product_of_the_matrix_and_the_time_need_be_ordinary(portable, rate, size, t):
    a, b = np.eye(300, dtype="float32") * np.float32(rate), np.full(300, size, "float32")
    result = portable.run(tx.expm_multiply, a, b, t=t)
    np.testing.assert_allclose(result, size * np.exp(rate * t), rtol=1e-6)


def test_a_small_component_beside_a_huge_one(portable, route):
    a, b = np.diag([0.0] + [-1] * 9), np.array([1e20] + [1] * 9)
    t = np.linspace(0, 1.9, 1000)
    result = portable.run(tx.expm_multiply, a, b, t=t.tolist())
    np.testing.assert_allclose(result[:, 1], np.exp(-t), rtol=1e-14)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_every_component_of_a_far_tail(portable, route, dtype):
    n, t = 64, np.array([1e-6, 0.02, 0.7, 3, 9], dtype)
    b = np.eye(n, dtype=dtype)[0]
    result = portable.run(tx.expm_multiply, birth_chain(n, 1, dtype).T.copy(), b, t=t.tolist())
    for x, time in zip(result, t.tolist(), strict=True):
        expected = np.cumprod([np.exp(-time), *(time / np.arange(1, n))])
        assert reference.entrywise_error(x, expected) < 30 * n
