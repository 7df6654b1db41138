"""Nonnormal matrices whose squarings cancel, which are done again in wider numbers."""

import numpy as np
import pytest
import scipy.linalg
import torch

import taylorexp as tx
from taylorexp._remedies import table
from tests import reference
from tests.cases import gaussian, stored_cases
from tests.programs.test_discretization import exact
from tests.reference import error

H = scipy.linalg.hadamard(8)
A = H @ (128 * np.triu(np.ones((8, 8)), 1) - np.eye(8)) @ H / 8
# Without the cure the errors are about 0.1.
BOUND = 1e-9
# Each kernel in wider numbers takes seconds to compile.
ENGINES = pytest.mark.parametrize(
    "engine", ["portable", pytest.param("fused", marks=pytest.mark.exhaustive)]
)


@pytest.mark.parametrize("case", stored_cases("cancelling"), ids=lambda case: case["name"])
def test_alone_and_in_a_stack(library, case):
    a = case["a"]
    stack = library.run(tx.expm, np.stack([0 * a, a] * 9))
    assert stack.dtype == a.dtype
    assert (stack[0] == np.eye(len(a))).all()
    assert (
        max(error(x, case["expected"]) for x in (stack[-1], library.run(tx.expm, a)))
        <= case["bound"]
    )


def hidden_transient(steepness, rate):
    """It dies away beside a mode that stays, so the result is a well-scaled projector."""
    t = steepness * np.triu(np.ones((4, 4)), 1) - rate * np.eye(4)
    t[0] = 0
    return H[:4, :4] @ t @ H[:4, :4] / 4


@pytest.mark.parametrize(
    ("a", "bound"),
    [
        (hidden_transient(2.0**15, 64), 1e-14),
        (H @ np.kron(np.diag([1, 2, 3, 4]), [[0.25, 2.0**16], [0, -0.25]]) @ H / 8, 1e-14),
        # Plain squaring is off by 6, and the sensitivity is 3e-3. Two single words give 3e-5.
        (hidden_transient(2.0**9, 16).astype("float32"), 3e-4),
    ],
    ids=["a transient", "with no squaring", "single"],
)
def test_what_the_result_does_not_show(library, a, bound):
    assert error(library.run(tx.expm, a), reference.exp(a)) < bound


@ENGINES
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


@ENGINES
def test_gradients(engine):
    upstream = gaussian((8, 8), 1)
    for function in tx.expm, lambda a, **how: tx.discretize(a, 1, b=[1.0] * 8, **how).a:
        a = torch.tensor(A, requires_grad=True)
        function(a, engine=engine).backward(torch.tensor(upstream))
        assert error(a.grad.numpy(), reference.frechet(A.T, upstream)) < BOUND


@pytest.mark.parametrize(("steps", "engine"), [(4, "portable"), (4, "fused"), (256, "fused")])
@pytest.mark.parametrize("cumulative", [False, True])
def test_steps_that_cancel_each_other(steps, cumulative, engine):
    a, upstream = torch.tensor(np.stack([0 * A, A]), requires_grad=True), gaussian((8, 8), 1)
    found = tx.expm_product(a.expand(steps, 2, 8, 8) / steps, cumulative=cumulative, engine=engine)
    last = found[-1, 1] if cumulative else found[1]
    assert error(last.detach().numpy(), reference.exp(A)) < BOUND
    last.backward(torch.tensor(upstream))
    # The condition number of the gradient allows 1e-6.
    assert error(a.grad[1].numpy(), reference.frechet(A.T, upstream)) < 1e-7


def test_ordinary_matrices_are_not_done_again(engine, monkeypatch):
    monkeypatch.setattr(table, "_apply", lambda *_: pytest.fail("it was done again"))
    g = gaussian((300, 5, 5), 100)
    rates = np.abs(g) - np.eye(5) * np.abs(g).sum(2)[..., None]
    for a in g, g - g.swapaxes(1, 2), 1e4 * rates, np.triu(g), g - 100 * np.eye(5):
        assert np.isfinite(tx.expm(a, engine=engine)).all()


def test_it_warns_where_wider_numbers_cancel_too():
    with pytest.warns(tx.AccuracyWarning, match="Schur form"):
        tx.expm(H @ (2.0**10 * np.triu(np.ones((8, 8)), 1) - np.eye(8)) @ H / 8)


def test_a_nan_beside_it_changes_nothing():
    stack, options = np.stack([A, np.nan * A]), {"engine": "portable"}
    assert error(tx.expm_product(np.stack([stack / 4] * 4), **options)[0], reference.exp(A)) < BOUND
    a = torch.tensor(stack, requires_grad=True)
    tx.discretize(a, 1, b=[1.0] * 8, **options).a[0].sum().backward()
    assert error(a.grad[0].numpy(), reference.frechet(A.T, np.ones((8, 8)))) < BOUND
    with pytest.warns(RuntimeWarning, match="overflow"):
        tx.expm(stack + 800 * np.eye(8), max_norm=1e5, **options)


def test_a_step_of_a_product(portable):
    assert error(portable.run(tx.expm_product, np.stack([A, 0 * A])), reference.exp(A)) < BOUND


def test_the_gradients_of_a_complex_discretization():
    a, dt = (torch.tensor(x, requires_grad=True) for x in (A + 1j * np.eye(8), np.float64(1)))
    step = tx.discretize(a, dt, b=[1.0] * 8, q=np.eye(8).tolist(), engine="portable")
    step.a.real.sum().backward()
    x = a.detach().numpy()
    assert error(a.grad.numpy(), reference.frechet(x.conj().T, np.ones((8, 8)))) < BOUND
    rate = reference.in_high_precision(lambda x: x * x.exp(), x).real
    assert abs(float(dt.grad) - rate.sum()) < 1e-6 * np.abs(rate).sum()
