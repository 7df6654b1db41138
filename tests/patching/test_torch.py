"""PyTorch under the patch. Any new warning fails a test."""

import io
import warnings

import pytest
import torch
from torch import func
from torch.autograd import gradcheck, gradgradcheck
from torch.utils.checkpoint import checkpoint

import taylorexp as tx

A = torch.randn(2, 3, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
FORMS = {
    "torch": lambda a: torch.matrix_exp(a),
    "linalg": lambda a: torch.linalg.matrix_exp(a),
    "method": lambda a: a.matrix_exp(),
}


class Subclass(torch.Tensor):
    pass


class Model(torch.nn.Module):
    def forward(self, a):
        return torch.matrix_exp(a) + torch.linalg.matrix_exp(a) + a.matrix_exp()


def check(call):
    expected = call()
    with tx.patch("torch"):
        found = call()
    assert type(found) is type(expected)
    torch.testing.assert_close(found, expected, equal_nan=True)


@pytest.mark.parametrize("form", FORMS)
def test_values_and_gradients(form, patched):
    assert torch.equal(FORMS[form](A), tx.expm(A))
    assert gradcheck(FORMS[form], a := A.clone().requires_grad_(), check_forward_ad=True)
    assert gradgradcheck(FORMS[form], a, fast_mode=True)
    assert set(patched) == {"ours"}


@pytest.mark.parametrize("transform", [func.vmap, func.jacrev, func.jacfwd, func.hessian])
def test_transforms(transform, takers):
    check(lambda: transform(Model())(A))
    assert set(takers) == {"ours"}


def test_an_orthogonal_layer(takers):
    def gradient():
        torch.manual_seed(0)
        layer = torch.nn.utils.parametrizations.orthogonal(torch.nn.Linear(4, 4).double())
        return torch.autograd.grad(layer.weight[0].sum(), layer.parametrizations.weight.original)

    check(gradient)
    assert set(takers) == {"ours"}


def test_compile_with_a_full_graph(patched):
    a = A.clone().requires_grad_()
    found = torch.compile(Model(), fullgraph=True, backend="aot_eager")(a)
    torch.testing.assert_close(found, expected := 3 * tx.expm(a))
    torch.testing.assert_close(*(torch.autograd.grad(x.sum(), a) for x in (found, expected)))


def test_checkpointing():
    def gradient():
        a = A.clone().requires_grad_()
        return torch.autograd.grad(checkpoint(torch.matrix_exp, a, use_reentrant=False).sum(), a)

    check(gradient)


def test_the_compiler_gets_the_functions_and_not_the_method(patched):
    graphs = []
    for form in FORMS.values():
        torch.compile(form, backend=lambda graph, _: graphs.append(graph.code) or graph)(A)
    assert ["taylorexp" in code for code in graphs] == [True, True, False]


def test_overflow_is_silent_forward_and_backward(patched):
    assert not torch.matrix_exp(1e4 * A.abs()).isfinite().any()
    a = A.abs().requires_grad_()
    torch.matrix_exp(a).backward(torch.full_like(a, 1e308))
    assert not a.grad.isfinite().all()


def under_a_mode():
    with torch.overrides.BaseTorchFunctionMode():
        return Model()(A)


def test_a_default_device_changes_nothing(patched):
    a = torch.eye(2, dtype=torch.float64).requires_grad_()
    with torch.device("meta"):
        torch.matrix_exp(a).trace().backward()
    torch.testing.assert_close(a.grad, torch.e * a.detach())
    assert patched == ["ours"]


def test_compiled_autograd_takes_an_eager_forward_pass_whole(patched):
    a = torch.eye(2, dtype=torch.float64).requires_grad_()
    with torch._dynamo.compiled_autograd._enable(torch.compile(backend="eager", fullgraph=True)):
        torch.matrix_exp(a).trace().backward()
    torch.testing.assert_close(a.grad, torch.e * a.detach())


@pytest.mark.parametrize(
    "call",
    [
        lambda: Model()(A.bfloat16()),
        lambda: Model()(A.as_subclass(Subclass)),
        lambda: Model()(A.to("meta")),
        lambda: Model()(torch.full((1, 1), -torch.inf)),
        lambda: torch.matrix_exp(input=A),
        lambda: func.functionalize(Model())(A),
        lambda: torch.fx.symbolic_trace(Model())(A.bfloat16()),
        under_a_mode,
    ],
)
def test_calls_that_go_to_the_original(call, takers):
    check(call)
    assert set(takers) == {"original"}


@pytest.mark.parametrize("a", [A.long(), A[0, 0], A[:, :2], A[0].to_sparse(), A.numpy(), None])
def test_errors_are_pytorchs(a):
    with pytest.raises((RuntimeError, TypeError)) as expected:
        torch.matrix_exp(a)
    with tx.patch(), pytest.raises(expected.type) as found:
        torch.matrix_exp(a)
    assert str(found.value) == str(expected.value)
    assert found.value.__context__ is None


@pytest.mark.parametrize(
    "record",
    [
        torch.jit.script,
        lambda model: torch.jit.trace(model, A),
        lambda model: torch.export.export(model, (A,)).module(),
        lambda model: torch.export.export(model, (A,), strict=True).module(),
    ],
)
def test_recorded_programs_hold_pytorchs_operator(record):
    with tx.patch(), warnings.catch_warnings(action="error", category=torch.jit.TracerWarning):
        recorded = record(Model())
        if isinstance(recorded, torch.jit.ScriptModule):
            torch.jit.save(recorded, io.BytesIO())
    assert "taylorexp" not in recorded.code
    assert torch.equal(recorded(A), Model()(A))


def test_a_table_of_overrides_made_during_the_patch(patched):
    table = {torch.matrix_exp: 1, torch.linalg.matrix_exp: 2, torch.Tensor.matrix_exp: 3}

    class Overriding(torch.Tensor):
        @classmethod
        def __torch_function__(cls, function, *_, **__):
            return table.get(function)

    assert [form(A.as_subclass(Overriding)) for form in FORMS.values()] == [1, 2, 3]
