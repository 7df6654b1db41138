"""The transition matrix, the held input and the process noise."""

import math

import mpmath
import numpy as np
import pytest
import torch

import taylorexp as tx
from tests import reference
from tests.cases import gaussian
from tests.marks import slow_on_a_device
from tests.reference import error, roundoff


def exact(a, dt, b, q):
    """Van Loan's block, in as many digits as its cancellation takes."""
    n = len(a)

    def noise(block, step, first, second):
        value = (block * step[0, 0]).exp()
        return (
            (second.transpose() * value * second).conjugate().transpose()
            * first.transpose()
            * value
            * second
        )

    block = np.block([[-a, q], [0 * a, a.conj().T]]).astype(complex)
    halves = np.eye(2 * n)[:, :n], np.eye(2 * n)[:, n:]
    held = dt * reference.phi(dt * a.astype(complex), 1) @ b
    return held, reference.in_high_precision(noise, block, np.array([[dt]]), *halves)


def call(library, a, dt, b, q, **options):
    return library.run(lambda a, b, q, **x: tx.discretize(a, dt, b=b, q=q, **x), a, b, q, **options)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("max_norm", [None, 2000])
def test_steps_of_any_length_and_sign(library, dtype, max_norm):
    a = gaussian((2, 4, 4), [1, 2], dtype) - 2 * np.eye(4, dtype=dtype)
    b, g = gaussian((4, 4), 1, dtype, 1)[:, :3], gaussian((4, 4), 1, dtype, 2)
    steps, q = [1e-9, -0.75, 0.25, 50.0, 300.0, 0.0], g @ g.conj().T
    transition, held, noise = call(
        library, a, steps, b, q + (g - g.conj().T) / 4, max_norm=max_norm
    )
    assert (held.shape, noise.shape, noise.dtype) == ((6, 2, 4, 3), (6, 2, 4, 4), dtype)
    assert (noise == noise.conj().swapaxes(-1, -2)).all()
    assert not held[-1].any()
    assert not noise[-1].any()
    for k, dt in enumerate(steps[:-1]):
        for result, truth in zip((held, noise), exact(a[1], dt, b, q), strict=True):
            assert error(result[k, 1], truth) < 30 * roundoff(dtype)
    assert error(transition[2, 0], reference.exp(a[0] / 4)) < 10 * roundoff(dtype)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_rates_times_steps_from_a_billionth_to_a_million(dtype):
    rates, dt = np.array([1, 1e-3, 1e-7], dtype), np.geomspace(1e-9, 1e6, 61, dtype=dtype)
    step = tx.discretize(np.diag(-rates), dt, b=np.ones(3, dtype), q=np.ones((3, 3), dtype))
    rates, dt = rates.astype(float), dt.astype(float)[:, None]
    sums = rates[:, None] + rates
    np.testing.assert_allclose(step.b, -np.expm1(-rates * dt) / rates, 30 * roundoff(dtype))
    np.testing.assert_allclose(
        step.q, -np.expm1(-sums * dt[..., None]) / sums, 30 * roundoff(dtype)
    )


@pytest.mark.parametrize(
    ("n", "dtype"), [(3, "float32"), (6, "float32"), (9, "float64"), (16, "float64")]
)
def test_every_entry_of_the_noise_of_a_chain_of_integrators(library, n, dtype):
    a, last, steps = np.eye(n, k=1, dtype=dtype), np.eye(n, dtype=dtype)[-1], [2.0**-7, 1.0, 24.0]
    _, held, noise = call(library, a, steps, last, np.outer(last, last))
    order = np.arange(n)[::-1]
    total, factorials = order + order[:, None] + 1, np.array([*map(math.factorial, order)], float)
    for k, dt in enumerate(steps):
        expected = dt**total / total / np.outer(factorials, factorials)
        assert reference.entrywise_error(noise[k], expected) < 30 * n
        assert (
            reference.entrywise_error(held[k], dt ** (order + 1) / factorials / (order + 1))
            < 30 * n
        )
        if n in (3, 9):
            np.linalg.cholesky(noise[k])


@pytest.mark.parametrize(("dtype", "n"), [("float64", 3), ("complex128", 2), ("float64", 17)])
def test_gradients_in_every_argument(engine, dtype, n):
    a, (b, q) = gaussian((2, n, n), 2, dtype), gaussian((2, n, n), 1, dtype, seed=1)
    arrays = a, np.array([0.0, 0.3, -1.1, 4]), b[:, :2], q
    tensors = [torch.tensor(x, requires_grad=True) for x in arrays]

    def step(a, dt, b, q):
        return tuple(tx.discretize(a, dt, b=b, q=q, engine=engine))

    if dtype == "complex128":  # the noise needs a real step
        tensors[1].requires_grad_(False)
    assert torch.autograd.gradcheck(step, tensors, fast_mode=True)
    assert n != 3 or torch.autograd.gradgradcheck(step, tensors, fast_mode=True)


@pytest.mark.parametrize("dt", [1.0, 100.0])
@pytest.mark.parametrize("a", [[[0.0, 1], [0, 0]], [[0.3, -0.9], [0.1, -0.3]]])
def test_pytorchs_own_derivative_where_the_square_is_zero(a, dt):
    """Forward mode differentiates the portable engine's operations, corrections included."""
    a, e = torch.tensor(a, dtype=float), torch.tensor(gaussian((2, 2), 1))
    _, found = torch.func.jvp(lambda x: tx.discretize(x, dt, q=e @ e.T).a, (a,), (e,))
    z, e = dt * a.numpy(), dt * e.numpy()
    assert error(found.numpy(), e + (z @ e + e @ z) / 2 + z @ e @ z / 6) < 1e-11


def test_the_gradient_of_a_stiff_step(engine):
    rate = torch.tensor([[[1e-3]], [[1.0]], [[1e6]]], dtype=float, requires_grad=True)
    one = torch.ones(1, 1, dtype=float)
    step = tx.discretize(-rate, 2.0, b=one, q=one, engine=engine)
    (found,) = torch.autograd.grad((step.b + step.q).sum(), rate)
    truth = [
        mpmath.diff(lambda r: -mpmath.expm1(-2 * r) / r - mpmath.expm1(-4 * r) / (2 * r), r)
        for r in rate.flatten().tolist()
    ]
    np.testing.assert_allclose(found.flatten(), np.array(truth, float), 1e-12)


@pytest.mark.parametrize("is_bounded", [False, True])
@pytest.mark.parametrize(("dtype", "unit"), [("float32", 1e30), ("float64", 1e200)])
@slow_on_a_device
def test_an_oscillator_in_mixed_units(library, dtype, unit, is_bounded):
    a, b = np.array([[0, unit], [-1 / unit, 0]], dtype), np.array([1, 0], dtype)
    _, held, noise = call(library, a, 2, b, np.diag(b), max_norm=3 * unit if is_bounded else None)
    found, truth = [held[0], noise[0, 0]], [math.sin(2), 1 + math.sin(4) / 4]
    np.testing.assert_allclose(found, truth, 30 * roundoff(dtype))


@pytest.mark.parametrize("max_norm", [None, 1.01])
def test_uranium_in_seconds(library, max_norm):
    rate, one = 4.9e-18, np.ones((1, 1))
    _, held, noise = call(library, -rate * one, 1 / rate, one, one, max_norm=max_norm)
    truth = -math.expm1(-1) / rate, -math.expm1(-2) / (2 * rate)
    np.testing.assert_allclose([held.item(), noise.item()], truth, 2e-15)


@pytest.mark.parametrize("is_bounded", [False, True])
@pytest.mark.parametrize(
    ("rate", "size", "dt"), [(0, 1e27, 1), (0, 1e10, 1e-35), (1e12, 1e-30, 1), (1e25, 1e-30, 1)]
)
def test_inputs_and_noise_of_any_size(library, rate, size, dt, is_bounded):
    a, b = np.diag(np.array([-rate, 0], "float32")), np.array([0, size], "float32")
    _, held, noise = call(
        library, a, dt, b, np.diag(b), max_norm=2 * rate + 1 if is_bounded else None
    )
    np.testing.assert_allclose([held[1], noise[1, 1]], size * dt, 1e-6)


def test_shapes_and_what_is_left_out():
    a = gaussian((3, 1, 2, 2), 1)
    assert tx.discretize(a, 1)[1:] == (None, None)
    step = tx.discretize(a, [1, 2], b=np.ones((5, 2, 0)), q=np.eye(2))
    assert [x.shape for x in step] == [(2, 3, 5, 2, 2), (2, 3, 5, 2, 0), (2, 3, 5, 2, 2)]
    assert tx.discretize(a, [], b=[1, 0]).b.shape == (0, 3, 1, 2)
    np.testing.assert_allclose(tx.discretize([[1.0]], 1j, b=[1.0]).b, [np.expm1(1j)])
    np.testing.assert_allclose(tx.discretize([[0.0]], 3, q=[[2.0]]).q, [[6]])
    for options in {"q": np.eye(3)}, {"q": np.ones(2)}, {"b": np.ones(3)}, {"q": np.ones((2, 1))}:
        with pytest.raises(ValueError, match="shape"):
            tx.discretize(a, 1, **options)
    with pytest.raises(ValueError, match="real dt"):
        tx.discretize(a, 1j, q=np.eye(2))


def test_what_is_not_valid_spoils_only_its_own_results(library):
    a, b = gaussian((3, 2, 2), 1), np.ones((3, 2, 1))
    a[0, 0, 0], b[1, 0] = np.nan, np.inf
    results = call(library, a, [1, np.inf, 9], b, np.eye(2), max_norm=2)
    spoiled = [np.isnan(x).all((2, 3)).tolist() for x in results]
    assert [x[0] for x in spoiled] == [
        [True, False, False],
        [True, True, False],
        [True, False, False],
    ]
    assert all(x[1:] == [[True] * 3] * 2 for x in spoiled)
    with pytest.warns(RuntimeWarning, match="overflow") as caught:
        tx.discretize([[500.0]], [1, 2], b=[1.0], q=[[1.0]])
    assert len(caught) == 1


@pytest.mark.parametrize("given", ["b", "q", "bq"])
def test_steps_enough_for_several_blocks(given):
    rates, dt = np.arange(1.0, 7), np.random.default_rng(0).exponential(2, 5000)
    arrays = {"b": np.ones((6, 1)), "q": np.ones((6, 6))}
    found = tx.discretize(-np.diag(rates), dt, **{name: arrays[name] for name in given})
    for name, rate in ("b", rates[:, None]), ("q", rates[:, None] + rates):
        if name in given:
            truth = -np.expm1(-rate * dt[:, None, None]) / rate
            np.testing.assert_allclose(getattr(found, name), truth, rtol=1e-14)


@pytest.mark.parametrize("norm", [1e-9, 0.024, 0.28, 9])
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
@pytest.mark.parametrize(("n", "m"), [(3, 1), (9, 2), (9, 9), (18, 17), (33, 1)])
@pytest.mark.exhaustive_with(n=[18, 33], norm=[1e-9, 0.28])
def test_b_alone_of_any_width_beside_each_threshold(n, m, dtype, norm):
    """The gradient for A of Re ⟨G, Γ⟩ is a corner of the derivative of the block's exponential."""
    a = gaussian((n, n), norm, dtype)
    b, g = (gaussian((n, n), 1, dtype, seed)[:, :m] for seed in (1, 2))
    block, direction = (np.pad(np.c_[x, y], [(0, m), (0, 0)]) for x, y in ((a, b), (0 * a, g)))
    given = [torch.tensor(np.stack([x] * 17), requires_grad=True) for x in (a, b)]
    held = tx.discretize(given[0], 1.0, b=given[1], engine="fused").b
    held.backward(torch.tensor(np.stack([g] * 17)))
    slope = reference.frechet(block.conj().T, direction, 120)
    found = held.detach(), given[0].grad, given[1].grad
    for x, y in zip(
        found, (reference.exp(block)[:n, n:], slope[:n, :n], slope[:n, n:]), strict=True
    ):
        assert reference.error(x[-1].numpy(), y) < 40 * reference.roundoff(dtype)


@pytest.mark.parametrize("trains_a", [False, True])
@pytest.mark.parametrize("name", ["b", "q"])
def test_no_steps_give_a_gradient_of_zero(name, trains_a):
    a, x = torch.eye(2).requires_grad_(trains_a), torch.ones(2, 2, requires_grad=True)
    getattr(tx.discretize(a, torch.zeros(0), **{name: x}), name).sum().backward()
    assert torch.equal(x.grad, torch.zeros(2, 2))
