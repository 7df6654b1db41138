"""JAX, which traces the portable engine."""

import jax
import numpy as np
import pytest

import taylorexp as tx
from tests import reference
from tests.cases import gaussian
from tests.reference import error


@pytest.mark.parametrize("max_norm", [3.0, 1e30])
def test_jax_traces_it_with_max_norm(max_norm):
    square_zero = np.outer([1, 2, 3], [1, 1, -1]) / 2
    a = np.stack([gaussian((3, 3), 3), np.zeros((3, 3)), square_zero, 1e33 * np.eye(3)]).astype("f")
    upstream = gaussian((3, 3), 1, "float32", seed=1)

    def loss(x):
        value = tx.expm(x, max_norm=max_norm)
        return (value * upstream).sum(), value

    gradients, values = map(np.asarray, jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(a))
    for k in range(3):
        assert error(values[k], reference.exp(a[k])) < 1e-6
        assert error(gradients[k], reference.frechet(a[k].T, upstream)) < 3e-6
    assert np.isnan(values[3]).all()
    assert np.isnan(gradients[3]).all()


def test_jax_without_max_norm():
    a = jax.numpy.asarray(gaussian((2, 2), 1))
    with pytest.raises(TypeError, match="pass max_norm"):
        jax.jit(tx.expm)(a)
    second = jax.grad(jax.grad(lambda t: tx.expm(t * a)[0, 1]))(0.0)
    assert float(second) == pytest.approx(float((a @ a)[0, 1]), rel=1e-6)


def test_jax_differentiates_the_derivative_at_a_zero_direction():
    a, ones = gaussian((2, 2), 2, "float32"), np.ones((2, 2), "float32")
    slope = jax.grad(lambda e: tx.expm_frechet(jax.numpy.asarray(a), e)[1].sum())(0 * ones)
    assert error(np.asarray(slope), reference.frechet(a.T, ones)) < 1e-6


def test_an_integrator_under_jax_jit_says_why_it_cannot_run():
    with pytest.raises(TypeError, match="an integrator reads"):
        jax.jit(lambda a: tx.integrate.magnus(lambda t: a, a, [0, 1]))(jax.numpy.eye(2))


def test_the_whole_jobs_under_jit():
    a, q = gaussian((3, 3), 2, "float32"), np.eye(3, dtype="float32")

    def jobs(xp, a):
        product = tx.expm_product(xp.stack([a, a.T, a]), max_norm=4)
        noise = tx.discretize(a, [0.5, 2.0], q=xp.asarray(q), max_norm=4).q
        return product, noise, tx.expm(a, t=[0.5, -2.0], max_norm=4)

    for got, expected in zip(jax.jit(lambda a: jobs(jax.numpy, a))(a), jobs(np, a), strict=True):
        assert error(np.asarray(got), expected) < 2e-6
