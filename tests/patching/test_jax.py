"""JAX under the patch. Any new warning fails a test."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import linalg

import taylorexp as tx

A = np.array([[2.0, 1], [0.5, 3]], np.float32)


def check(call):
    expected = call()
    with tx.patch("jax"):
        found = call()
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for x, y in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(x, y, rtol=1e-4, strict=True)


@pytest.mark.parametrize(
    "call",
    [
        lambda: linalg.expm(A),
        lambda: jax.jit(linalg.expm, static_argnames="max_squarings")(A, max_squarings=16),
        lambda: jax.jit(jax.vmap(jax.grad(lambda a: linalg.expm(a).sum())))(A[None]),
        lambda: linalg.expm_frechet(A, A.T),
        lambda: linalg.sqrtm(jnp.asarray(A)),
        lambda: linalg.sqrtm(A.astype(float)),
    ],
)
def test_calls_that_are_ours(call, takers):
    check(call)
    assert takers == ["ours"]


@pytest.mark.parametrize(
    "call",
    [
        lambda: linalg.expm(A, upper_triangular=True),
        lambda: linalg.expm(10 * A, max_squarings=1),
        lambda: linalg.expm(A.astype(int)),
    ],
)
def test_calls_that_go_to_the_original(call, takers):
    check(call)
    assert takers == ["original"]


def test_a_large_root_that_needs_a_schur_form(patched):
    a = np.random.default_rng(0).standard_normal((130, 130), np.float32)
    root = np.asarray(linalg.sqrtm(a))
    np.testing.assert_allclose(root @ root, a, atol=1e-4)
    assert patched == ["ours"]


def test_without_a_kernel_the_root_is_jaxs(takers, monkeypatch):
    monkeypatch.setenv("TAYLOREXP_ENGINE", "portable")
    check(lambda: linalg.sqrtm(A))
    assert takers == ["original"]


def test_errors_are_jaxs(patched):
    with pytest.raises(ValueError, match="Expected A to be"):
        linalg.expm(A[:1])
    with pytest.raises(NotImplementedError):
        linalg.sqrtm(A, blocksize=2)
    with pytest.raises(TypeError):
        linalg.expm(A.tolist())


def test_a_result_that_does_not_exist_is_silent(patched, capfd):
    assert not jnp.isfinite(linalg.expm(1000 * A)).any()
    assert not jnp.isfinite(linalg.sqrtm(np.eye(2, k=1, dtype=np.float32))).all()
    assert patched == ["ours"] * 2
    assert not capfd.readouterr().err


def test_the_attributes_of_a_jitted_function_remain(patched):
    assert linalg.expm.eval_shape(A).shape == A.shape
