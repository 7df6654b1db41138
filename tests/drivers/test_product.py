"""Ordered products of exponentials."""

from itertools import accumulate

import numpy as np
import pytest
import torch

import taylorexp as tx
from tests import reference
from tests.cases import gaussian
from tests.reference import error, roundoff


def exact_partial_products(a):
    return np.stack([*accumulate(map(reference.exp, a), lambda total, step: step @ total)])


@pytest.mark.parametrize("steps", [1, 2, 3, 7, 32, 77])
@pytest.mark.parametrize(("n", "dtype"), [(2, "complex128"), (5, "float32")])
def test_the_whole_and_every_partial_product(library, steps, n, dtype):
    a = gaussian((steps, 2, n, n), 0.7, dtype)
    expected = np.stack([exact_partial_products(a[:, k]) for k in range(2)], axis=1)
    whole, each = (library.run(tx.expm_product, a, cumulative=x) for x in (False, True))
    assert (whole.dtype, whole.shape, each.shape) == (dtype, a.shape[1:], a.shape)
    assert max(error(whole, expected[-1]), error(each, expected)) < 80 * roundoff(dtype)


@pytest.mark.parametrize("cumulative", [False, True])
def test_a_million_tiny_steps_in_single_precision(cumulative):
    generator, weights = gaussian((2, 2), 3), np.random.default_rng(0).random(10**6) * 2e-6
    a = np.multiply.outer(weights, generator).astype("float32")
    result = tx.expm_product(a, cumulative=cumulative)
    assert (
        error(result[-1] if cumulative else result, reference.exp(weights.sum() * generator)) < 1e-5
    )


@pytest.mark.parametrize("step", [0.01, 9.0])
def test_a_state_that_dies_away_keeps_its_digits(library, step):
    a = np.tile(step * np.array([[-1.0, 0], [1, 0]]), (round(90 / step), 1, 1))
    each = library.run(tx.expm_product, a, cumulative=True)[:, 0, 0]
    np.testing.assert_allclose(each, np.exp(-step * np.arange(1, len(a) + 1)), 1e-12)
    np.testing.assert_allclose(library.run(tx.expm_product, a)[0, 0], np.exp(-90), 1e-12)


@pytest.mark.parametrize("cumulative", [False, True])
@pytest.mark.parametrize(("n", "dtype"), [(2, "complex128"), (33, "float64")])
def test_gradients_through_dissipative_steps(cumulative, n, dtype):
    a = gaussian((5, n, n), 0.8, dtype)
    a[2, 0, 0] = -900
    tensors = [torch.tensor(a, requires_grad=True)]

    def product(x):
        return tx.expm_product(x, cumulative=cumulative)

    assert torch.autograd.gradcheck(product, tensors, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(product, tensors, fast_mode=True)
    (gradient,) = torch.autograd.grad(product(*tensors).abs().sum(), tensors)
    transformed = torch.func.grad(lambda x: product(x).abs().sum())(torch.tensor(a))
    torch.testing.assert_close(transformed, gradient)


@pytest.mark.parametrize(("n", "dtype"), [(1, "float64"), (2, "complex128"), (3, "float32")])
def test_the_gradient_of_many_tiny_steps(engine, n, dtype):
    a, upstream = gaussian((45, 2, n, n), 0.3, dtype), gaussian((2, n, n), 1, dtype, seed=1)
    a[20, :, 0, 0] = -9
    x = torch.tensor(a, requires_grad=True)
    tx.expm_product(x, engine=engine).backward(torch.tensor(upstream))
    for k in 1, 20, 43:
        before, after = (exact_partial_products(y)[-1].conj().T for y in (a[:k, 1], a[k + 1 :, 1]))
        expected = reference.frechet(a[k, 1].conj().T, after @ upstream[1] @ before)
        assert error(x.grad[k, 1].numpy(), expected) < 100 * roundoff(dtype)


def test_the_gradient_takes_one_derivative_for_each_step(products):
    a = torch.tensor(gaussian((6, 3, 3), 1) - np.diag([1.5, 0, 0]), requires_grad=True)
    result = tx.expm_product(a, engine="portable")
    products.clear()
    tx.expm_frechet(a.detach().mT, a.detach(), engine="portable")
    expected = sum(products)
    products.clear()
    result.sum().backward()
    assert expected < sum(products) < 2 * expected  # the rest fold the steps


def test_no_steps_bad_steps_and_overflow(library):
    assert (library.run(tx.expm_product, np.zeros((0, 3, 2, 2))) == np.eye(2)).all()
    assert library.run(tx.expm_product, np.zeros((0, 2, 2)), cumulative=True).shape == (0, 2, 2)
    with pytest.raises(ValueError, match=r"steps.*\(2, 2\)"):
        library.run(tx.expm_product, np.eye(2))
    a = gaussian((4, 2, 2, 2), 1)
    a[2, 1, 0, 0] = np.inf
    spoiled = np.isnan(library.run(tx.expm_product, a, cumulative=True)).all((2, 3))
    assert spoiled.tolist() == [[False, False]] * 2 + [[False, True]] * 2
    with pytest.warns(RuntimeWarning, match="overflow") as caught:
        tx.expm_product(np.full((9, 1, 1), 300.0))
    assert len(caught) == 1
