"""Every function in compiled, traced, exported and distributed programs."""

import io
import pickle

import numpy as np
import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

import taylorexp as tx
from tests.cases import gaussian
from tests.every_function import LOGARITHMS, OF_ONE_STACK
from tests.processes import output_of, run_python, start_python

FUNCTIONS = {
    # "the way back" gives the logarithms input that they take.
    **{name: x for name, x in OF_ONE_STACK.items() if name not in LOGARITHMS},
    "expm at NumPy's times": lambda a: tx.expm(a, t=np.array([0.5, -1.0])),
    "expm_multiply at times": lambda a: tx.expm_multiply(a, a[0, 0], t=[0.5, 1j]),
    "discretize, held input": lambda a: tx.discretize(a, a[0, 0], b=a[0, 1]).b,
    "discretize, no integral": lambda a: tx.discretize(a, [0.5, 1.0]).a,
    "expm_product": tx.expm_product,
    "partial products": lambda a: tx.expm_product(a, cumulative=True),
    "cosm with a bound": lambda a: tx.cosm(a, max_norm=40),
    "the way back": lambda a: tx.logm(x := tx.expm(a / 4)) + tx.sqrtm(x) + tx.powm(x, -1.5),
    "plan": lambda a: tx.plan(a).products * a[:, 0, 0],
}
# What a program is made from needs no squaring, and what it is run on needs several.
EXAMPLE = torch.tensor(gaussian((4, 3, 3), 0.01))
DATA = torch.tensor(gaussian((4, 3, 3), 9, seed=1))
LONGER = torch.tensor(gaussian((6, 3, 3), 9, seed=2))
every_function = pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)


class Layer(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, a):
        return self.function(a)


def with_gradient(function, a):
    value = function(a := a.clone().requires_grad_())
    return value, torch.autograd.grad(value.abs().log1p().sum(), a)


def agrees(program, function, a=DATA):
    """The eager function is held to the truth elsewhere."""
    torch.testing.assert_close(with_gradient(program, a), with_gradient(function, a))


def saved_and_loaded(module, program):
    module.save(program, buffer := io.BytesIO())
    buffer.seek(0)
    return module.load(buffer)


@every_function
def test_one_compiled_graph_for_any_length(function):
    torch.compiler.reset()
    program = torch.compile(function, fullgraph=True, backend="aot_eager", dynamic=True)
    agrees(program, function, EXAMPLE)
    with torch.compiler.set_stance("fail_on_recompile"):
        agrees(program, function, LONGER)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:Torchinductor does not support code generation for complex")
def test_inductor_on_complex_and_half_precision():
    def function(a, half):
        return tx.cosm(a.mH).real + tx.expm_cond(a)[:, None, None] + tx.sinm(half)

    program, half = torch.compile(function, fullgraph=True), DATA.half()
    agrees(lambda a: program(a, half), lambda a: function(a, half), DATA * (0.5 + 0.1j))


def test_the_public_functions_are_compiled_apart():
    torch.compiler.reset()
    with torch._dynamo.config.patch(recompile_limit=1):
        for function in tx.expm, tx.cosm, tx.expm_product:
            agrees(torch.compile(function, fullgraph=True, backend="eager"), function)


def test_a_parameter_compiles():
    torch.compiler.reset()
    program = torch.compile(lambda a: tx.expm(a) @ tx.sinm(a), fullgraph=True, backend="eager")
    torch.testing.assert_close(program(torch.nn.Parameter(DATA)), tx.expm(DATA) @ tx.sinm(DATA))


def test_a_changing_time_compiles_no_more():
    torch.compiler.reset()
    program = torch.compile(
        lambda a, t: tx.expm_multiply(a, a, t=t), fullgraph=True, backend="aot_eager"
    )
    for t in np.linspace(0, 1, 12).tolist():
        torch.testing.assert_close(program(DATA, t), tx.expm_multiply(DATA, DATA, t=t))


def test_a_changing_order_compiles():
    torch.compiler.reset()
    program = torch.compile(lambda a, k: tx.phim(a, k), fullgraph=True, backend="aot_eager")
    for k in 1, 2, 3:
        torch.testing.assert_close(program(DATA, k), tx.phim(DATA, k))


def test_what_does_not_compile_runs_eagerly():
    sparse, compiled = DATA[0].to_sparse(), lambda f: torch.compile(f, backend="aot_eager")
    for function in (
        torch.func.grad(lambda a: tx.expm_cond(a).sum()),
        lambda a: tx.integrate.magnus(lambda t: t * a, a, [0, 0.1]),
        lambda a: tx.expm_multiply(sparse, a),
    ):
        torch.testing.assert_close(compiled(function)(DATA), function(DATA))


@every_function
def test_a_trace_is_saved_and_keeps_nothing_of_its_example(function):
    program = saved_and_loaded(torch.jit, torch.jit.trace(Layer(function), EXAMPLE))
    agrees(program, function)
    agrees(program, function, LONGER)


@every_function
def test_an_export_is_saved_for_any_length(function):
    shapes = [{0: torch.export.Dim("count", min=2)}]
    program = torch.export.export(Layer(function), (EXAMPLE,), dynamic_shapes=shapes)
    agrees(saved_and_loaded(torch.export, program).module(), function, LONGER)


@pytest.mark.parametrize("name", ["cosm with a bound", "polyvalm", "geometric_sum"])
@pytest.mark.parametrize("strict", [False, True])
def test_fixed_work_is_exported_without_an_operator(name, strict):
    program = torch.export.export(Layer(FUNCTIONS[name]), (EXAMPLE,), strict=strict)
    assert "ops.taylorexp" not in program.module().code
    agrees(program.module(), FUNCTIONS[name])


def test_an_exported_job_can_be_transformed():
    program = torch.export.export(Layer(FUNCTIONS["expm_multiply"]), (EXAMPLE,)).module()
    for transform in (
        lambda f: torch.func.jvp(f, (DATA,), (EXAMPLE,)),
        lambda f: torch.func.grad(lambda a: f(a).sum())(DATA),
        lambda f: torch.vmap(f)(torch.stack([DATA, EXAMPLE])),
    ):
        torch.testing.assert_close(transform(program), transform(FUNCTIONS["expm_multiply"]))


@every_function
def test_a_symbolic_trace_names_the_public_function(function):
    stored = pickle.dumps(torch.fx.symbolic_trace(Layer(function)))
    assert b"taylorexp._" not in stored
    agrees(pickle.loads(stored), function)


@every_function
def test_meta_tensors(function):
    value, (gradient,) = with_gradient(function, DATA.to("meta"))
    expected = function(DATA)
    assert (value.shape, value.dtype) == (expected.shape, expected.dtype)
    assert gradient.shape == DATA.shape


def test_the_jobs_keep_what_saved_programs_name():
    assert str(torch.ops.taylorexp.job.default._schema) == (
        "taylorexp::job(str name, Tensor[] arrays, float? tol, str method, float? max_norm, "
        "str engine, str k) -> Tensor[]"
    )
    called = set()
    for function in FUNCTIONS.values():
        graph = make_fx(Layer(function), tracing_mode="fake")(DATA).graph
        jobs = graph.find_nodes(op="call_function", target=torch.ops.taylorexp.job.default)
        called |= {(x.args[0], len(x.args[1])) for x in jobs}
    lone = "condition", "geometric_sum", "partial_products", "plan", "product"
    assert called == {
        ("action", 3),
        ("discretization", 4),
        ("polynomial", 2),
        *((x, 1) for x in lone),
    }


@pytest.mark.parametrize(
    ("name", "k", "function"),
    [("cosm", 0, tx.cosm), ("sinm", 0, tx.sinm), ("phim", 2, FUNCTIONS["phim"])],
)
def test_the_jobs_that_are_now_programs_still_run(name, k, function):
    def job(a):
        return torch.ops.taylorexp.job(name, [a], None, "auto", None, "auto", str(k))[0]

    agrees(job, function)
    agrees(torch.export.export(Layer(job), (EXAMPLE,)).module(), function)
    torch.testing.assert_close(
        *(torch.func.grad(lambda a, f=f: f(a).sum())(DATA) for f in (job, function))
    )


@pytest.mark.parametrize("imports", ["torch, taylorexp", "taylorexp.torch, torch"])
@pytest.mark.exhaustive_with(imports=["torch, taylorexp"])
def test_importing_is_enough_to_load_a_program(tmp_path, imports):
    layer = Layer(lambda a: tx.expm(a) + tx.cosm(a))
    torch.export.save(torch.export.export(layer, (EXAMPLE,)), tmp_path / "layer.pt2")
    run_python(f"""
        import {imports}
        layer = torch.export.load({str(tmp_path / "layer.pt2")!r}).module()
        assert (layer(torch.zeros(4, 3, 3, dtype=float)) == 2 * torch.eye(3)).all()
    """)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:.*LeafSpec.* is deprecated")
def test_a_package_of_aot_inductor(tmp_path):
    layer = Layer(lambda a: tx.expm(a) + tx.cosm(a) + tx.expm1m(a, max_norm=9.5, tol=1e-15))
    path = str(tmp_path / "layer.pt2")
    program = torch.export.export(layer, (EXAMPLE,))
    torch._inductor.aoti_compile_and_package(program, package_path=path)
    torch.save((DATA, layer(DATA)), tmp_path / "data")
    run_python(f"""
        import torch, taylorexp
        a, expected = torch.load({str(tmp_path / "data")!r})
        torch.testing.assert_close(torch._inductor.aoti_load_package({path!r})(a), expected)
    """)


@pytest.mark.exhaustive
def test_tensors_distributed_over_two_processes(tmp_path):
    ranks = [start_python("-m", "tests.backends.sharded", k, tmp_path / "store") for k in (0, 1)]
    assert [output_of(process).split()[-1] for process in ranks] == ["agreed"] * 2
