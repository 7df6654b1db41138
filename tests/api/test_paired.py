"""`paired=True` gives each matrix its own time, exponent or step. Truth is a rotation's formula."""

import numpy as np
import pytest
import torch

import taylorexp as tx

J = np.array([[0.0, -1], [1, 0]])
RATES = np.array([[0.3, 1.1, 2.0], [0.7, -0.4, 1.5]])
GENERATORS = RATES[..., None, None] * J
NUMBERS = [np.array([0.5, 2, -1.25]), np.array([[0.5], [3]]), RATES, np.full((4, 1, 1), 0.25)]


def rotations(angles):
    return np.cos(angles)[..., None, None] * np.eye(2) + np.sin(angles)[..., None, None] * J


def step(a, dt, **options):
    """B is the first column of I, whatever the library."""
    return tx.discretize(a, dt, b=[1.0, 0], paired=True, **options)[:2]


CALLS = {
    "expm": lambda a, x: tx.expm(a, t=x, paired=True),
    "powm": lambda a, x: tx.powm(tx.expm(a), x, paired=True),
    "discretize": lambda a, x: step(a, x)[0],
    "discretize with no b": lambda a, x: tx.discretize(a, x, paired=True).a,
}


@pytest.mark.parametrize("numbers", [*NUMBERS, np.array(0.5)], ids=lambda x: str(x.shape))
@pytest.mark.parametrize("name", CALLS)
def test_the_numbers_broadcast_against_the_stack(portable, name, numbers):
    found = portable.call(CALLS[name], GENERATORS, numbers)
    np.testing.assert_allclose(found, rotations(RATES * numbers), atol=1e-14, strict=True)


@pytest.mark.parametrize("engine", ["portable", "fused"])
@pytest.mark.parametrize("dt", NUMBERS, ids=lambda x: str(x.shape))
def test_the_integrals_of_a_step(dt, engine):
    found = tx.discretize(GENERATORS, dt, b=[1.0, 0], q=np.eye(2), paired=True, engine=engine)
    held = np.stack([np.sin(RATES * dt), 1 - np.cos(RATES * dt)], -1) / RATES[..., None]
    np.testing.assert_allclose(found.b, held, atol=1e-14)
    np.testing.assert_allclose(found.q, (0 * RATES + dt)[..., None, None] * np.eye(2), atol=1e-14)


@pytest.mark.parametrize("numbers", NUMBERS, ids=lambda x: str(x.shape))
@pytest.mark.parametrize("call", [*CALLS.values(), step])
def test_gradients_in_pytorch(call, numbers):
    given = [torch.tensor(x, requires_grad=True) for x in (GENERATORS, numbers + 0.01)]
    assert torch.autograd.gradcheck(call, given, fast_mode=True)


@pytest.mark.parametrize("name", CALLS)
def test_compiled_and_in_jax(name):
    jax, numbers = pytest.importorskip("jax"), NUMBERS[0] + 0.01
    expected = (RATES * np.cos(RATES * numbers)).sum(0)

    def loss(a, x):
        return CALLS[name](a, x)[..., 1, 0].sum()

    with jax.enable_x64():
        np.testing.assert_allclose(jax.jit(jax.grad(loss, 1))(GENERATORS, numbers), expected, 1e-12)
    torch.compiler.reset()
    x = torch.tensor(numbers, requires_grad=True)
    torch.compile(loss, backend="aot_eager", fullgraph=True)(torch.tensor(GENERATORS), x).backward()
    np.testing.assert_allclose(x.grad, expected, 1e-12)


@pytest.mark.parametrize("name", CALLS)
def test_shapes_that_do_not_broadcast_are_both_named(name):
    with pytest.raises(ValueError, match=r"\(4,\).*\(2, 3, 2, 2\)"):
        CALLS[name](GENERATORS, np.ones(4))


def test_bad_uses():
    with pytest.raises(ValueError, match="needs t"):
        tx.expm(J, paired=True)
    with pytest.raises(TypeError, match="True or False"):
        tx.powm(J, 2, paired="yes")
    with pytest.warns(RuntimeWarning, match="overflow"):
        tx.expm(1e200 * GENERATORS, t=[1e200, 0, 0], paired=True)


def test_huge_whole_exponents_keep_their_parity():
    found = tx.powm(-np.ones((2, 1, 1)), [2**53 + 1, 2**53 + 2], paired=True)
    assert found.ravel().tolist() == [-1, 1]
