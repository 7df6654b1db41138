"""All that PyTorch can do with a function, against finite differences or the truth."""

import io

import numpy as np
import pytest
import torch
from torch import func
from torch.autograd import forward_ad, gradcheck, gradgradcheck
from torch.fx.experimental.proxy_tensor import make_fx

import taylorexp as tx
from taylorexp._backends.torch.operations import DEVICE
from taylorexp._backends.torch.precision import full_precision
from tests import reference
from tests.cases import gaussian
from tests.every_function import OF_ONE_STACK, in_domain
from tests.processes import run_python

A, E, G = (torch.tensor(gaussian((3, 3), 3, seed=seed)) for seed in range(3))
VALUE = torch.tensor(reference.exp(A.numpy()))
TANGENT = torch.tensor(reference.frechet(A.numpy(), E.numpy()))
GRADIENT = torch.tensor(reference.frechet(A.numpy().T, G.numpy()))
SECOND = torch.tensor(reference.second_frechet(A.numpy(), E.numpy(), G.numpy()))


def close(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=0, atol=1e-13)


def loss(a):
    return (tx.expm(a) * G).sum()


class Layer(torch.nn.Module):
    def forward(self, a):
        return tx.expm(a)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("function", [tx.expm, tx.expm1m, tx.expm_frechet])
def test_gradcheck_in_every_mode(engine, dtype, function):
    shapes = [(2, 2, 2), (2, 2)][: 1 + (function is tx.expm_frechet)]
    inputs = [torch.tensor(gaussian(shape, 3, dtype), requires_grad=True) for shape in shapes]

    def call(*x):
        return function(*x, engine=engine)

    assert gradcheck(call, inputs, check_forward_ad=True, check_batched_grad=True, fast_mode=True)
    assert gradgradcheck(call, inputs, check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.parametrize("name", [name for name in OF_ONE_STACK if name not in ("expm", "expm1m")])
@pytest.mark.parametrize(
    "dtype", ["float64", pytest.param("complex128", marks=pytest.mark.exhaustive)]
)
def test_every_other_function_is_differentiable(name, dtype):
    norms = [0.3, 1] if name == "geometric_sum" else [0 if name != "expm_cond" else 1, 9]
    a = torch.tensor(
        in_domain(OF_ONE_STACK[name], gaussian((2, 3, 3), norms, dtype)), requires_grad=True
    )
    assert gradcheck(OF_ONE_STACK[name], [a], check_forward_ad=True, fast_mode=True)


@pytest.mark.parametrize("function", [tx.cosm, tx.sinm, lambda a: tx.phim(a, 1)])
def test_the_other_programs_under_vmap_and_inside_a_compiled_graph(function):
    stack = torch.stack([A, 5 * E])
    torch.testing.assert_close(func.vmap(function)(stack), function(stack))
    gradients = func.vmap(func.grad(lambda a: (function(a) * G).sum()))
    torch.compiler.reset()
    found = torch.compile(gradients, fullgraph=True, backend="aot_eager")(stack)
    slope = ((function(stack + 1e-6 * E) - function(stack - 1e-6 * E)) * G).sum((1, 2)) / 2e-6
    torch.testing.assert_close((found * E).sum((1, 2)), slope, rtol=1e-6, atol=0)


def test_polynomial_coefficients_are_differentiable():
    assert gradcheck(
        tx.polyvalm, [x.clone().requires_grad_() for x in (E.flatten(), A)], fast_mode=True
    )


def test_transforms():
    close(func.grad(loss)(A), GRADIENT)
    close(func.jvp(tx.expm, (A,), (E,))[1], TANGENT)
    close(func.vmap(tx.expm, in_dims=2)(torch.stack([E, A], 2))[1], VALUE)
    close(func.vmap(func.grad(loss))(torch.stack([E, A]))[1], GRADIENT)
    close(func.grad(lambda x: func.vmap(loss)(x).sum())(torch.stack([E, A]))[1], GRADIENT)
    close(func.vmap(tx.expm_frechet, in_dims=(None, 0))(A, torch.stack([G, E]))[1][1], TANGENT)
    close(func.vmap(tx.expm_multiply)(A[None], E[None])[0], VALUE @ E)
    close(
        func.functionalize(torch.ops.taylorexp.exponential)(
            A, None, None, "auto", None, "auto", False
        ),
        VALUE,
    )
    with forward_ad.dual_level():
        close(forward_ad.unpack_dual(tx.expm(forward_ad.make_dual(A, E))).tangent, TANGENT)


@pytest.mark.parametrize("inner", [func.jacfwd, func.jacrev])
@pytest.mark.parametrize("outer", [func.jacfwd, func.jacrev])
def test_nested_jacobians(inner, outer):
    close(torch.einsum("ijkl,kl->ij", inner(tx.expm)(A), E), TANGENT)
    close(torch.einsum("ijklmn,kl,mn->ij", outer(inner(tx.expm))(A), E, G), SECOND)


@pytest.mark.parametrize("transform", [func.jacfwd, func.grad])
@pytest.mark.parametrize("at", [0.0, 0.7])
def test_third_derivative(transform, at):
    third = transform(transform(transform(lambda t: tx.expm(t * A)[0, 1])))(A.new_tensor(at))
    close(third, (A @ A @ A @ torch.tensor(reference.exp(at * A.numpy())))[0, 1])


def test_backward_keeps_only_the_input():
    saved = []
    a = (A - 1e6 * torch.diag(A.new_tensor([1, 0, 0]))).requires_grad_()
    with torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x) or x, lambda x: x):
        tx.expm(a)
    assert [x.data_ptr() for x in saved] == [a.data_ptr()]


def test_the_result_can_be_changed_in_place(engine):
    a = A.clone().requires_grad_()
    tx.expm(a, engine=engine).mul_(G).sum().backward()
    close(a.grad, GRADIENT)


def test_meta_tensors_inference_mode_and_empty_stacks(engine):
    a = torch.empty(5, 3, 3, device="meta", requires_grad=True)
    tx.expm(a).sum().backward()
    assert (a.grad.shape, a.grad.device.type) == ((5, 3, 3), "meta")
    with torch.inference_mode():
        close(tx.expm(A.clone(), engine=engine), VALUE)
    for shape in (0, 2, 2), (0, 0):
        assert gradgradcheck(tx.expm, [A.new_empty(shape).requires_grad_()])


def test_a_default_device_does_not_move_the_work(engine):
    with torch.device("meta"):
        close(tx.expm(A.expand(70, 3, 3), engine=engine)[0], VALUE)


def test_the_operator_passes_opcheck():
    tx.expm(A)
    for e in None, E.clone().requires_grad_():
        arguments = A.clone().requires_grad_(), e, None, "auto", None, "auto", False
        assert set(torch.library.opcheck(torch.ops.taylorexp.exponential, arguments).values()) == {
            "SUCCESS"
        }


@pytest.mark.exhaustive
def test_compile_with_inductor_as_the_first_call_of_a_process():
    run_python(f"""
        import torch, taylorexp as tx
        values = {[x.tolist() for x in (A, G, GRADIENT)]}
        a, g, gradient = torch.tensor(values, dtype=torch.float64)
        loss = torch.compile(lambda a: (tx.expm(a, max_norm=4.0) * g).sum(), fullgraph=True)
        loss(a.requires_grad_()).backward()
        assert (a.grad - gradient).abs().max() < 1e-13
    """)


@pytest.mark.parametrize("dynamic", [False, True])
@pytest.mark.exhaustive_with(dynamic=[True])
def test_compile_of_transforms(dynamic):
    def compiled(function):
        return torch.compile(function, fullgraph=True, backend="aot_eager", dynamic=dynamic)

    torch.compiler.reset()
    close(compiled(func.grad(loss))(A), GRADIENT)
    close(compiled(func.vmap(tx.expm))(torch.stack([E, A]))[1], VALUE)
    close(compiled(lambda a, e: func.jvp(tx.expm, (a,), (e,))[1])(A, E), TANGENT)
    close(
        compiled(lambda a, e: tx.expm_frechet(a, e, tol=1e-16))(A, torch.stack([G, E]))[1][1],
        TANGENT,
    )
    close(compiled(lambda a, bound: tx.expm1m(a, max_norm=bound))(A, 3.5), VALUE - torch.eye(3))


@pytest.mark.parametrize("strict", [False, True])
def test_export_save_load_and_differentiate(strict):
    stack = torch.stack([E, A])
    shapes = ({0: torch.export.Dim("count", min=2)},)
    buffer = io.BytesIO()
    torch.export.save(
        torch.export.export(Layer(), (stack,), dynamic_shapes=shapes, strict=strict), buffer
    )
    module = torch.export.load(buffer).module()
    close(module(A.expand(5, 3, 3))[4], VALUE)
    module(stack.requires_grad_()).backward(G.expand(2, 3, 3))
    close(stack.grad[1], GRADIENT)
    close(func.jvp(module, (stack.detach(),), (E.expand(2, 3, 3).clone(),))[1][1], TANGENT)
    with pytest.raises(RuntimeError):
        func.grad(lambda a: module(a).sum())(stack.detach())


def test_the_operator_keeps_the_schema_that_saved_programs_name():
    tx.expm(A)
    assert str(torch.ops.taylorexp.exponential.default._schema).startswith(
        "taylorexp::exponential(Tensor a, Tensor? e, float? tol, str method, float? max_norm, "
        "str engine, bool minus_identity"
    )


@pytest.mark.parametrize("max_norm", [None, 4.0])
def test_only_a_call_that_may_read_is_kept_out_of_cuda_graphs(max_norm):
    def step(a, g):
        return func.vjp(lambda x: tx.expm(x, max_norm=max_norm), a)[1](g)

    targets = [node.target for node in make_fx(step)(A, G).graph.nodes]
    ours = [x for x in targets if getattr(x, "namespace", "") == "taylorexp"]
    assert [torch.Tag.cudagraph_unsafe in x.tags for x in ours] == [max_norm is None] * 2


def test_a_program_saved_with_max_norm_in_the_first_operator_still_runs():
    tx.expm(A)
    a = A.clone().requires_grad_()
    torch.ops.taylorexp.exponential(a, None, None, "auto", 4.0, "auto", False).backward(G)
    close(a.grad, GRADIENT)


@pytest.mark.parametrize("owner", [torch.backends, torch.backends.mkldnn.matmul])
def test_precision_is_ieee_inside_and_inherited_again_afterwards(monkeypatch, owner):
    matmul, seen, bmm = torch.backends.mkldnn.matmul, set(), torch.bmm
    matmul.fp32_precision = "none"
    owner.fp32_precision = "tf32"
    monkeypatch.setattr(
        torch, "bmm", lambda *x, **y: seen.add(matmul.fp32_precision) or bmm(*x, **y)
    )
    try:
        tx.expm(A.float(), engine="portable")
        assert (seen, matmul.fp32_precision) == ({"ieee"}, "tf32")
    finally:
        owner.fp32_precision = "none"
    assert matmul.fp32_precision == "none"


def test_a_missing_private_name_fails_loudly():
    from taylorexp._backends.torch import private

    with pytest.raises(ImportError, match=r"torch\._C\._gone"):
        private._require("_C._gone")


def test_tensors_reach_the_kernel_without_a_copy(monkeypatch):
    from taylorexp._engines.kernels.cpu.launch import CpuLaunch

    addresses, start = [], CpuLaunch.start
    monkeypatch.setattr(
        CpuLaunch, "start", lambda self, words: addresses.append(words[::4]) or start(self, words)
    )
    a = A.repeat(9, 1, 1).mT[::2]
    assert addresses == [[a.data_ptr(), tx.expm(a).data_ptr()]]
    x = np.ones((9, 3, 3))[::2].swapaxes(1, 2)
    assert [x.ctypes.data, tx.expm(x).ctypes.data] == addresses[1]


@pytest.mark.filterwarnings("ignore:Attempted to insert a get_attr Node")
def test_linearize():
    close(func.linearize(tx.expm, A)[1](E), TANGENT)
    cube = func.linearize(lambda a: tx.polyvalm([1, 0, 3, 1], a), A)[1](E)
    close(cube, A @ A @ E + A @ E @ A + E @ A @ A + 3 * E)


def test_vmap_of_an_integrator():
    path = func.vmap(lambda a: tx.integrate.fer(lambda t: a, G, [0, 0.5, 1]))(torch.stack([A, A]))
    close(path[1, -1], VALUE @ G)


def test_export_with_a_dynamic_stack_and_one_direction():
    class Derivative(torch.nn.Module):
        def forward(self, a):
            return tx.expm_frechet(a, E)[1]

    shapes = [{0: torch.export.Dim("count", min=2)}]
    program = torch.export.export(Derivative(), (A.repeat(5, 1, 1),), dynamic_shapes=shapes)
    close(program.module()(A.repeat(3, 1, 1))[2], TANGENT)


def test_a_time_with_no_axis_does_not_widen_the_dtype():
    for t, dtype in (0.5, torch.float32), (0.5j, torch.complex64):
        time = torch.tensor(np.array(t))
        assert tx.expm_multiply(A.float(), G.float(), t=time).dtype == dtype


def precision_settings():
    def read(getter):
        try:
            return getter()
        except RuntimeError:  # PyTorch's older and newer settings disagree
            return None

    cuda, host = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
    older = read(torch.get_float32_matmul_precision), read(lambda: cuda.allow_tf32)
    return *older, cuda.fp32_precision, host.fp32_precision


@pytest.fixture
def _default_precision():
    def reset():
        torch.set_float32_matmul_precision("highest")
        for owner in torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul:
            owner.fp32_precision = "none"

    reset()
    yield
    reset()


@pytest.mark.usefixtures("_default_precision")
@pytest.mark.parametrize("devices", [["cuda"], ["cuda", "cpu"], ["cpu", "cuda"], ["cuda", "cuda"]])
@pytest.mark.parametrize(
    "lower",
    [
        lambda: torch.set_float32_matmul_precision("high"),
        lambda: torch.set_float32_matmul_precision("medium"),
        lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
        lambda: setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32"),
        lambda: setattr(torch.backends, "fp32_precision", "tf32"),
    ],
    ids=["high", "medium", "allow_tf32", "fp32_precision", "inherited"],
)
def test_the_older_precision_settings_can_be_read_during_a_cuda_call(lower, devices):
    lower()
    before = precision_settings()
    guards = [full_precision(torch.device(device)) for device in devices]
    for guard in guards:
        guard.__enter__()
    seen = []
    for guard in guards:  # first in, first out, as threads may be
        seen.append(precision_settings())
        guard.__exit__(None, None, None)
    assert {x[:3] for x in seen} == {("highest", False, "ieee")}
    assert {x[3] for x in seen} <= {"ieee", "none"}
    assert precision_settings() == before
    if torch.backends.fp32_precision == "tf32":
        torch.backends.fp32_precision = "none"
        assert precision_settings() == ("highest", False, "none", "none")


@pytest.mark.usefixtures("_default_precision")
def test_a_cpu_call_leaves_tf32_on():
    torch.set_float32_matmul_precision("high")
    with full_precision(torch.device("cpu")):
        assert precision_settings() == ("high", True, "tf32", "ieee")


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_devices_powers_of_two_are_exact(dtype):
    info = np.finfo(dtype)
    normal = np.arange(info.minexp, info.maxexp)
    beyond = [-np.inf, -5000, info.minexp - 1, info.maxexp, 5000, np.inf]
    result = DEVICE.power_of_two(torch.tensor(np.array([*normal, *beyond], dtype)))
    assert result.tolist() == [*np.ldexp(1.0, normal), 0, 0, 0, np.inf, np.inf, np.inf]


@pytest.mark.exhaustive
def test_an_import_compiles_nothing_again():
    run_python("""
        import torch, taylorexp as tx
        compiled = torch.compile(lambda a: tx.expm(a), backend="eager", fullgraph=True)
        compiled(torch.eye(2))
        import wave
        with torch.compiler.set_stance("fail_on_recompile"):
            compiled(torch.eye(2))
    """)
