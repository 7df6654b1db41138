"""Gradients of exp(tA) b, for sparse tensors and operators."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import taylorexp as tx

from .. import reference
from ..sparse.test_sparse import Operator, ring, scattered

pytestmark = pytest.mark.filterwarnings("ignore:Sparse .* (beta|implicitly)")


def true_gradients(a, b, times, upstream):
    """Of Re Σ upstreamᴴ exp(tA) b, with respect to A, b and the times."""
    wholes = [reference.exp(t * a) for t in times]
    triples = list(zip(times, wholes, upstream, strict=True))
    return (
        sum(
            np.conj(t) * reference.frechet((t * a).conj().T, g @ b.conj().T) for t, _, g in triples
        ),
        sum(whole.conj().T @ g for _, whole, g in triples),
        np.array([np.vdot(a @ whole @ b, g) for _, whole, g in triples]),
    )


def check(given, truths, where=1, rtol=1e-11):
    for x, truth in zip(given, (truths[0] * where, *truths[1:]), strict=True):
        truth = truth if x.is_complex() else truth.real
        gradient = x.grad.to_dense().numpy(force=True)
        np.testing.assert_allclose(gradient, truth, rtol=0, atol=rtol * np.abs(truth).max())


G = scattered(7, 0, complex) + np.eye(7)
PROBLEMS = {
    "general": (G.real, [2, -1, 0, 2, 0.001]),
    "complex": (G, [1j, 0.5, 3j, 1 + 1j]),
    "real at complex times": (G.real, [1j, 0.5, 3j]),
    "stiff heat": (ring(7, 1.0, -2.0, 1.0).toarray(), [3000.0, 1]),
    "Schrödinger": (1j * (G + G.conj().T), [30.0, 10]),
    "rates": (ring(7, 1.5, -2.0, 0.5).toarray(), [40.0, 2]),
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("form", ["sparse", "operator"])
def test_gradients_of_the_values_the_vectors_and_the_times(name, form):
    (a, times), rng = PROBLEMS[name], np.random.default_rng(0)
    times = np.array(times) / (100 if form == "operator" and name == "stiff heat" else 1)
    b, upstream = rng.random((7, 2)), rng.random((len(times), 7, 2))
    x, y, t = given = [torch.tensor(v) for v in (a, b, times)]
    given[0] = x = x.to_sparse() if form == "sparse" else x
    for v in given:
        v.requires_grad_()
    if form == "sparse":
        result = tx.expm_multiply(x, y, t=t)
    else:
        held = x * 1
        operator, bound = Operator(7, held.matmul, x.dtype), reference.norm(a) * max(abs(times))
        result = tx.expm_multiply(operator, y, t=t, max_norm=bound)
    upstream = upstream * (1 - 2j if result.is_complex() else 1)
    result.backward(torch.tensor(upstream))
    check(given, true_gradients(a, b, times, upstream), (a != 0) | (form == "operator"))


@pytest.mark.parametrize("layout", ["coo", "csr"])
def test_the_gradient_of_one_vector_in_single_precision(layout):
    a, b = G.real.astype("f4"), np.ones((7, 1), "f4")
    x = torch.tensor(a).to_sparse(layout=getattr(torch, f"sparse_{layout}"))
    given = [v.requires_grad_() for v in (x, torch.tensor(b), torch.ones(1))]
    tx.expm_multiply(x, given[1][:, 0], t=given[2][0]).sum().backward()
    check(given, true_gradients(a, b, [1], [b]), a != 0, 1e-5)


def test_stored_zeros_and_repeats_have_gradients():
    values = torch.zeros(3, dtype=float, requires_grad=True)
    a = torch.sparse_coo_tensor([[0, 1, 0], [1, 1, 1]], values, (2, 2))
    tx.expm_multiply(a, torch.tensor([1.0, 2.0]), t=3)[0].backward()
    np.testing.assert_allclose(values.grad, [6, 0, 6])


@pytest.mark.parametrize("layout", [torch.sparse_csr, torch.sparse_csc])
def test_a_large_compressed_tensor_is_never_made_dense(layout):
    n = 10**6
    values, index = torch.zeros(n, requires_grad=True), torch.arange(n + 1)
    a = torch.sparse_compressed_tensor(index, index[:-1], values, (n, n), layout=layout)
    tx.expm_multiply(a, torch.ones(n), t=3).sum().backward()
    np.testing.assert_allclose(values.grad, 3, rtol=1e-6)


def test_what_cannot_be_differentiated_raises():
    b = torch.ones(2, requires_grad=True)
    outside = Operator(2, lambda x: -x.detach(), torch.float32)
    with pytest.raises(RuntimeError, match="autograd can follow"):
        tx.expm_multiply(outside, b, max_norm=1).sum().backward()
    for transform in torch.func.grad, torch.vmap:
        with pytest.raises(TypeError, match="call it eagerly"):
            transform(lambda x: tx.expm_multiply(torch.eye(2).to_sparse(), x).sum())(b.expand(2, 2))
    loss = tx.expm_multiply(torch.eye(2).to_sparse(), b).square().sum()
    with pytest.raises(RuntimeError, match="differentiated twice"):
        torch.autograd.grad(loss, b, create_graph=True)
    changing = Operator(2, torch.neg, torch.float32)
    loss, changing.function = tx.expm_multiply(changing, b, max_norm=1).sum(), torch.positive
    with pytest.raises(RuntimeError, match="has changed"):
        loss.backward()


def test_operators_that_depend_on_earlier_results():
    weights, operators = torch.tensor(G.real / 8, requires_grad=True), []
    weights.register_hook(lambda gradient: 2 * gradient)

    def by_operator(potential, x):
        operators.append(Operator(7, lambda v: weights @ v + potential * v, x.dtype))
        return tx.expm_multiply(operators[-1], x, max_norm=3)

    def gradient(step):
        x = torch.ones(7, dtype=float)
        for _ in range(6):
            x = step(-x.tanh(), x)
        return torch.autograd.grad(x.sum(), weights)

    dense = gradient(lambda potential, x: tx.expm(weights + potential.diag()) @ x)
    torch.testing.assert_close(gradient(by_operator), dense, rtol=1e-11, atol=1e-13)
    assert len(operators[0].given) < 2 * len(operators[-1].given)


def test_an_operator_with_its_own_autograd_function():
    class Scaled(torch.autograd.Function):
        @staticmethod
        def forward(ctx, rate, x):
            ctx.save_for_backward(rate, x)
            return rate * x

        @staticmethod
        def backward(ctx, upstream):
            return tuple(upstream * x for x in ctx.saved_tensors[::-1])

    rate = torch.tensor([0.5], requires_grad=True)
    operator = Operator(1, lambda x: Scaled.apply(rate, x), rate.dtype)
    tx.expm_multiply(operator, torch.ones(1), t=2, max_norm=1).sum().backward()
    assert rate.grad.item() == pytest.approx(2 * np.e, rel=1e-5)


@pytest.mark.parametrize("how", ["trace", "script"])
def test_an_operator_in_torchscript(how):
    layer, b = torch.nn.Linear(7, 7, bias=False, dtype=float), np.ones((7, 1))
    layer.weight.data = torch.tensor(G.real)
    given = [layer.weight, *(torch.tensor(v, requires_grad=True) for v in (b, np.array([0.5])))]
    module = (
        torch.jit.script(layer) if how == "script" else torch.jit.trace(layer, torch.tensor(b.T))
    )
    operator = Operator(7, lambda x: module(x.T).T, torch.float64)
    tx.expm_multiply(operator, given[1], t=given[2], max_norm=10).sum().backward()
    check(given, true_gradients(G.real, b, [0.5], [b]))


@pytest.mark.parametrize("also_outside", [False, True])
def test_torchscript_that_is_handed_a_tensor_and_one_made_from_it(also_outside):
    product = torch.jit.trace(lambda p, q, x: (p + q) * x, (torch.ones(1),) * 3)
    rate = torch.tensor([0.5], dtype=float, requires_grad=True)
    square = rate * rate

    def multiply(x):
        return product(rate, square, x) + (square * x if also_outside else 0)

    operator, k = Operator(1, multiply, rate.dtype), 1 + also_outside
    tx.expm_multiply(operator, torch.ones(1, dtype=float), max_norm=2).sum().backward()
    assert rate.grad.item() == pytest.approx((1 + k) * np.exp(0.5 + k / 4), rel=1e-13)


@pytest.mark.parametrize("times", [0.0, [0.0, 0.0]])
def test_an_operator_s_gradient_in_a_time_of_zero(times):
    a, t = torch.tensor(G.real), torch.tensor(times, dtype=float, requires_grad=True)
    b = torch.arange(7, dtype=float)
    tx.expm_multiply(Operator(7, a.matmul, a.dtype), b, t=t, max_norm=0).sum().backward()
    np.testing.assert_allclose(t.grad, (a @ b).sum(), rtol=1e-14)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("layout", ["csr", "csc", "bsr", "bsc"])
def test_gradients_add_up_in_a_leaf_of_any_layout(layout, dtype):
    a, b = scattered(6, 1, dtype) + np.eye(6), np.ones((6, 1), dtype)
    blocks = (2, 3) if layout[0] == "b" else None
    x = torch.tensor(a).to_sparse(layout=getattr(torch, f"sparse_{layout}"), blocksize=blocks)
    given = [v.requires_grad_() for v in (x, torch.tensor(b), torch.ones(1, dtype=float))]
    for _ in range(2):
        tx.expm_multiply(x, given[1], t=given[2]).sum().real.backward()
    stored = np.kron(a.reshape(3, 2, 2, 3).any((1, 3)), np.ones(blocks)) if blocks else a != 0
    check(given, true_gradients(a, b, [1], [2 * b]), stored)


def test_backward_under_autocast_with_a_column_of_zeros():
    a, b = torch.eye(2).to_sparse().requires_grad_(), torch.tensor([[1.0, 0], [1, 0]])
    with torch.autocast("cpu"):
        tx.expm_multiply(a, b.requires_grad_())[:, 0].sum().backward()
    np.testing.assert_allclose(
        [a.grad.to_dense(), b.grad], np.e * np.array([np.eye(2), b.data]), 1e-6
    )


class LiveBytes(TorchDispatchMode):
    """The most that the dense tensors which are made under it hold at once."""

    def __init__(self):
        super().__init__()
        self.storages, self.peak = {}, 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        from torch.multiprocessing.reductions import StorageWeakRef

        result = function(*arguments, **options or {})
        if isinstance(result, torch.Tensor) and result.layout == torch.strided:
            storage = result.untyped_storage()
            self.storages = {k: x for k, x in self.storages.items() if not k.expired()}
            self.storages[StorageWeakRef(storage)] = storage.nbytes()
            self.peak = max(self.peak, sum(self.storages.values()))
        return result


def test_the_memory_of_a_gradient_does_not_grow_with_the_products():
    n, peaks = 20_000, []
    a = ring(n, 1.0, 0.0, -1.0).tocoo()
    for t in 10, 160:
        values, b = torch.tensor(a.data, requires_grad=True), torch.rand(n, dtype=float)
        with LiveBytes() as live:
            x = torch.sparse_coo_tensor(np.array(a.coords), values, a.shape)
            tx.expm_multiply(x, b, t=t)[0].backward()
        peaks.append(live.peak / b.nbytes)
    assert peaks[1] < peaks[0] + 12 < 150
