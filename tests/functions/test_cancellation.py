"""Nonnormal matrices whose squarings cancel, which the CPU does again in wider numbers."""

import numpy as np
import pytest
import scipy.linalg
import torch

import taylorexp as tx
from taylorexp._machine import choice
from tests import reference
from tests.cases import gaussian, stored_cases
from tests.functions.test_discretization import exact
from tests.reference import error

H = scipy.linalg.hadamard(8)
A = H @ (128 * np.triu(np.ones((8, 8)), 1) - np.eye(8)) @ H / 8
# Without the cure the errors are about 0.1.
BOUND = 1e-9


@pytest.mark.parametrize("case", stored_cases("cancelling"), ids=lambda case: case["name"])
def test_alone_and_in_a_stack(host, case):
    a = case["a"]
    stack = host.run(tx.expm, np.stack([0 * a, a] * 9))
    assert stack.dtype == a.dtype
    assert (stack[0] == np.eye(len(a))).all()
    assert (
        max(error(x, case["expected"]) for x in (stack[-1], host.run(tx.expm, a))) <= case["bound"]
    )


def test_the_other_functions(engine, monkeypatch):
    monkeypatch.setenv("TAYLOREXP_ENGINE", engine)
    e, value = gaussian((8, 8), 1), reference.exp(A)
    pairs = [
        (tx.expm_frechet(A, e)[1], reference.frechet(A, e)),
        (tx.expm(A, t=[0.5, 1])[1], value),
        (tx.expm_product([A, e]), reference.exp(e) @ value),
        (tx.phim(A, 2), reference.phi(A, 2)),
        *zip((tx.cosm(A), tx.sinm(A)), reference.cos_and_sin(A), strict=True),
        *zip(tx.discretize(A, 1, b=e, q=e @ e.T), (value, *exact(A, 1, e, e @ e.T)), strict=True),
    ]
    assert [k for k, pair in enumerate(pairs) if not error(*pair) < BOUND] == []


def test_gradients():
    upstream = gaussian((8, 8), 1)
    for function in tx.expm, lambda a: tx.discretize(a, 1, b=[1.0] * 8).a:
        a = torch.tensor(A, requires_grad=True)
        function(a).backward(torch.tensor(upstream))
        assert error(a.grad.numpy(), reference.frechet(A.T, upstream)) < BOUND


def test_ordinary_matrices_are_not_done_again(engine, monkeypatch):
    monkeypatch.setattr(choice, "_in_wider_numbers", lambda *_: pytest.fail("it was done again"))
    g = gaussian((300, 5, 5), 100)
    rates = np.abs(g) - np.eye(5) * np.abs(g).sum(2)[..., None]
    for a in g, g - g.mT, 1e4 * rates, np.triu(g), g - 100 * np.eye(5):
        assert np.isfinite(tx.expm(a, engine=engine)).all()


def test_it_warns_where_wider_numbers_cancel_too():
    with pytest.warns(tx.AccuracyWarning, match="Schur form"):
        tx.expm(H @ (2.0**10 * np.triu(np.ones((8, 8)), 1) - np.eye(8)) @ H / 8)
