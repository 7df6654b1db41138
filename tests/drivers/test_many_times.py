"""expm at many times, by shared powers and by the plain stack."""

import tracemalloc

import numpy as np
import pytest
import torch

import taylorexp as tx
from taylorexp._drivers import many_times
from tests import reference
from tests.cases import birth_chain, gaussian, networks
from tests.reference import EVERY_ENTRY, entrywise_error, error, roundoff


@pytest.fixture
def shared(monkeypatch):
    """Lets small cases go the way that large ones would, and lists which did."""
    taken, share = [], many_times._shared
    monkeypatch.setattr(many_times, "_LEAST_WORK", 0)
    monkeypatch.setattr(many_times, "_OPERATION", 0)
    monkeypatch.setattr(
        many_times, "_shared", lambda *x: taken.append(outcome := share(*x)) or outcome
    )
    return taken


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("direction", [1, -1, 0.6 - 0.8j])
def test_times_in_any_order_and_direction(portable, shared, dtype, direction):
    a = gaussian((2, 1, 12, 12), [[1], [5]], dtype)
    t = (direction * np.random.default_rng(0).uniform(-0.2, 1, 400)).astype(
        np.result_type(np.finfo(dtype).dtype, direction)
    )
    t[7] = 0
    result = portable.run(tx.expm, a, t=portable.array(t))
    assert (result.shape, result.dtype) == ((400, 2, 1, 12, 12), np.result_type(a, t))
    assert any(shared) != ("device" in portable.name)
    assert (result[7] == np.eye(12)).all()
    for k in range(0, 400, 57):
        expected = [reference.exp(complex(t[k]) * x.astype(complex)) for x in a[:, 0]]
        assert error(result[k, :, 0], np.stack(expected)) < 20 * roundoff(dtype)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_every_entry_of_networks(shared, dtype):
    t = np.concatenate([2.0 ** np.array([-30, -9, -2, 0]), np.linspace(0, 1, 600)]).astype(dtype)
    for name, a, _, _ in networks(dtype)[:49]:
        result = tx.expm(a, t=t)
        assert result.min() >= 0, name
        for time, x in zip(t[:4].tolist(), result, strict=False):
            expected = reference.exp(time * a.astype(float), EVERY_ENTRY)
            assert entrywise_error(x, expected) <= 30 * (len(a) + time * reference.norm(a)), name
    assert sum(map(bool, shared)) > 10


def test_the_far_end_of_a_long_chain_and_its_gradient(shared):
    n, t = 40, torch.linspace(1e-3, 12, 900, dtype=torch.float64)
    a = torch.tensor(birth_chain(n, 1), requires_grad=True)
    logs = tx.expm(a, t=t)[:, 0, -1].log()
    torch.testing.assert_close(
        logs, (n - 1) * t.log() - t - torch.tensor(float(n)).double().lgamma()
    )
    logs[0].backward()
    assert [*map(bool, shared)] == [True]
    np.testing.assert_allclose(a.grad.diagonal(1), 1, 1e-12)
    np.testing.assert_allclose(a.grad.diagonal(), 1e-3 / n, 1e-12)


def test_a_stiff_chain_from_a_nanosecond_to_a_gigasecond():
    rates = np.array([1e9, 1, 1e-9, 1e4, 0.3, 0])
    a, t = np.diag(-rates) + np.diag(rates[:-1], -1), np.geomspace(1e-9, 1e9, 9000)
    for x, time in zip(tx.expm(a, t=t)[::999], t[::999], strict=True):
        assert entrywise_error(x, reference.exp(time * a, EVERY_ENTRY)) < 5000


@pytest.mark.parametrize("positive", [False, True])
def test_gradients_in_the_matrix_and_the_times(shared, positive):
    a, t = gaussian((9, 9), 3), np.linspace(0, 2, 200)
    tensors = [torch.tensor(x, requires_grad=True) for x in (np.abs(a) if positive else a, t + 0.1)]
    assert torch.autograd.gradcheck(lambda a, t: tx.expm(a, t=t), tensors, fast_mode=True)
    assert {*map(bool, shared)} == {True}


def test_shapes_bad_times_and_bounds(portable):
    a = gaussian((3, 2, 2), 1)
    assert portable.run(tx.expm, a, t=2).shape == (3, 2, 2)
    assert portable.run(tx.expm, a, t=[]).shape == (0, 3, 2, 2)
    spoiled = np.isnan(portable.run(tx.expm, a, t=[1, np.nan, 9], max_norm=2)).all((1, 2, 3))
    assert spoiled.tolist() == [False, True, True]


@pytest.mark.parametrize(("n", "shape"), [(2, (3, 1, 2)), (12, (500, 4))])
def test_times_with_several_axes(portable, n, shape):
    a, t = gaussian((2, n, n), 1), np.random.default_rng(0).uniform(0, 3, shape)
    truth, last = reference.exp(t.flat[-1] * a[1]), (-1,) * t.ndim
    b = np.eye(n)[:, :1]
    for result, expected in [
        (portable.run(tx.expm, a, t=t.tolist()), truth),
        (portable.run(tx.expm_multiply, a, b, t=t.tolist()), truth @ b),
        (portable.run(lambda a, t, b, **x: tx.discretize(a, t, b=b, **x).a, a, t, b), truth),
    ]:
        assert result.shape == (*shape, 2, *expected.shape)
        assert reference.error(result[last][1], expected) < 1e-14


def test_the_result_is_allocated_once(shared):
    a, t = gaussian((20, 20), 1), np.linspace(0, 9, 4000)
    tx.expm(a, t=t)
    tracemalloc.start()
    size, peak = tx.expm(a, t=t).nbytes, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.3 * size


def test_overflow_warns_once(shared):
    with pytest.warns(RuntimeWarning, match="overflow") as caught:
        result = tx.expm(np.ones((8, 8), "float32"), t=np.linspace(0, 13, 3000, dtype="float32"))
    assert (len(caught), [*map(bool, shared)]) == (1, [True])
    assert np.isfinite(result[:2000]).all()


@pytest.mark.parametrize(
    "call",
    [
        lambda a, t: tx.expm(a, t=t),
        lambda a, t: tx.expm(a * 1j, t=[1, t]),
        lambda a, t: tx.expm_multiply(a, a, t=t),
        lambda a, t: tx.discretize(a, t).a,
        lambda a, t: tx.integrate.magnus(lambda _: a, a, [0, t], order=2),
        lambda a, t: tx.integrate.fer(
            lambda x: a + 0 * x[:, None, None], a, [0, t], vectorized=True
        ),
        lambda a, t: tx.integrate.munthe_kaas(lambda *_: a, a, [0, t]),
    ],
)
@pytest.mark.parametrize(("dtype", "size"), [("float32", 1e20), ("float64", 1e200)])
def test_a_time_times_a_matrix_that_overflows_warns(call, dtype, size):
    with pytest.warns(RuntimeWarning, match="overflow") as caught:
        call(np.array([[-size]], dtype), size)
    assert len(caught) == 1


def test_large_or_invalid_factors_alone_do_not_warn():
    result = tx.expm(np.float32([[[-1e30]], [[np.inf]]]), t=[1e-30, np.inf])
    np.testing.assert_allclose(result.ravel(), [np.exp(-1), *[np.nan] * 3], 1e-6)


def test_it_compiles_as_one_graph():
    a, t = torch.tensor(gaussian((3, 3), 2)), torch.tensor([0.5, 2.0], dtype=torch.float64)
    result = torch.compile(lambda a, t: tx.expm(a, t=t), fullgraph=True, backend="aot_eager")(a, t)
    assert error(result[1].numpy(), reference.exp(2 * a.numpy())) < 1e-14
