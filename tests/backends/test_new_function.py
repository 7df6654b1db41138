"""A function that the library has never heard of runs everywhere, from its program alone."""

import jax
import numpy as np
import pytest
import torch

from taylorexp._api.operands import apply
from taylorexp._engines.request import Request
from tests.cases import gaussian
from tests.newton_schulz import ROOT, positive_definite


def root(a, engine="auto", steps=14):
    return apply(ROOT, Request(engine=engine).with_options(steps=steps), a)


@pytest.mark.parametrize(("count", "n"), [(1, 19), (9, 5), (300, 3)])
def test_every_library_and_engine(library, count, n):
    x = positive_definite(count, n)
    np.testing.assert_allclose(library.run(root, x @ x), x, atol=1e-13)


def test_its_option_counts(library):
    assert library.run(root, np.diag([4.0, 1]), steps=1)[1, 1] == 2 * 0.25 * (1.5 - 0.125)


def test_its_gradient(tensors):
    """That of <G, √A> solves X L + L X = G."""
    x, upstream = positive_definite(9, 5), gaussian((9, 5, 5), 1)
    a = tensors.array(x @ x).requires_grad_()
    root(a, tensors.engine).backward(tensors.array(upstream))
    gradient = tensors.to_numpy(a.grad)
    np.testing.assert_allclose(x @ gradient + gradient @ x, upstream, atol=1e-13)
    assert torch.autograd.gradgradcheck(lambda y: root(y[0], "portable"), [a], fast_mode=True)


def test_under_the_compilers():
    (x,), upstream = positive_definite(1, 3).astype("f"), gaussian((3, 3), 1, "float32")
    by_jax = jax.jit(jax.grad(lambda a: (root(a) * upstream).sum()))(x @ x)
    a = torch.tensor(x @ x, requires_grad=True)
    torch.compile(root, backend="aot_eager", fullgraph=True)(a).backward(torch.tensor(upstream))
    for gradient in np.asarray(by_jax), a.grad.numpy():
        np.testing.assert_allclose(x @ gradient + gradient @ x, upstream, atol=1e-5)
