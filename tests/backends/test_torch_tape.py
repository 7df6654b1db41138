"""A compiled backward pass reuses the forward pass's work, and only while that is still valid."""

import gc
from collections import Counter
from contextlib import nullcontext

import pytest
import torch
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

import taylorexp as tx
from taylorexp._backends.torch.tape import Tape
from taylorexp._drivers import by_eigh, many_times
from taylorexp._engines import running
from taylorexp._engines.request import Job, Outcome, Request
from tests.backends.test_torch_programs import DATA, Layer, agrees, with_gradient
from tests.cases import gaussian

LARGE = torch.tensor(gaussian((33, 33), 2))
TIMES = torch.linspace(0, 0.4, 400, dtype=torch.float64)
JOBS = {
    "expm_product": (tx.expm_product, DATA),
    "expm_multiply": (lambda a: tx.expm_multiply(a - a.mT, a[0, 0], t=[0.5, 1.0]), DATA),
    "discretize": (lambda a: tx.discretize(a, 0.5, b=[[1.0], [0.0], [2.0]]).b, DATA),
    "many times": (lambda a: tx.expm(a, t=TIMES), LARGE),
    "covariance": (lambda a: tx.powm(a @ a.mT + torch.eye(33) / 8, -0.5), LARGE),
}
every_backend = pytest.mark.parametrize(
    "backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.exhaustive)]
)


def compiled(function, backend="aot_eager"):
    torch.compiler.reset()
    return torch.compile(function, fullgraph=True, backend=backend)


@pytest.fixture
def work(monkeypatch):
    """Counts the engines' runs, the eigendecompositions and the sharing of powers."""
    counts = Counter()

    def count(module, name):
        function = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *x: counts.update([name]) or function(*x))

    count(running, "run")
    count(by_eigh, "Spectrum")
    count(many_times, "_shared")
    return counts


@every_backend
@pytest.mark.parametrize("name", JOBS)
def test_a_compiled_step_does_the_work_of_an_eager_one(work, name, backend):
    function, a = JOBS[name]
    expected = with_gradient(function, a)
    eager, program = work.copy(), compiled(function, backend)
    with_gradient(program, a)
    work.clear()
    torch.testing.assert_close(with_gradient(program, a), expected)
    assert work == eager != Counter()


@every_backend
def test_a_result_may_change_and_a_graph_may_run_twice(backend):
    def gradients(function):
        value = function(a := DATA.clone().requires_grad_()).mul_(3)
        return [torch.autograd.grad(value.sum(), a, retain_graph=True) for _ in range(2)]

    def transition(a):
        return tx.discretize(a, a[0, 0, 0], q=a[0] @ a[0].T).a

    torch.testing.assert_close(gradients(compiled(transition, backend)), gradients(transition))


@pytest.mark.parametrize("changed", ["input", "result"])
def test_a_reused_buffer_is_not_trusted(changed):
    options = None, "auto", None, "auto", "0"
    a, others = DATA.clone(), [DATA.new_tensor(0.5), DATA[0], DATA[0, :, :0]]
    *results, ticket = torch.ops.taylorexp.taped_job(
        [0, 1], "discretization", [a, *others], *options
    )
    kept = [x.clone() for x in results] if changed == "result" else results
    (results[0] if changed == "result" else a).data.fill_(7)
    upstream = [*map(torch.ones_like, results), *kept, ticket]
    given = [DATA.clone() if changed == "input" else a, *others]
    found = torch.ops.taylorexp.job_gradients(upstream, [0, 1], "discretization", given, *options)
    inputs = [x.clone().requires_grad_() for x in (DATA, others[0])]
    transition, held, _ = tx.discretize(*inputs, b=DATA[0])
    torch.testing.assert_close(found, torch.autograd.grad(transition.sum() + held.sum(), inputs))


def test_gradients_share_no_memory():
    upstream = torch.ones_like(DATA)
    job = Job("sum", lambda backend, request, a, b: Outcome([a + b]))
    found = Tape(job, Request(), [DATA, DATA], [0, 1]).gradients([upstream])
    assert len({x.data_ptr() for x in (upstream, *found)}) == 3


@every_backend
@pytest.mark.parametrize("saving", [nullcontext, torch.autograd.graph.save_on_cpu])
def test_a_tape_is_freed_with_its_graph(saving, backend):
    def tapes():
        return sum(type(x) is Tape for x in gc.get_objects())

    program, before = compiled(tx.expm_product, backend), tapes()
    with saving():
        value = program(DATA.clone().requires_grad_())
    assert tapes() == before + 1
    del value
    assert tapes() == before


@pytest.mark.parametrize("name", ["many times", "covariance"])
def test_forward_mode_inside_a_compiled_function(name):
    function, a = JOBS[name]

    def tangent(a):
        with forward_ad.dual_level():
            return forward_ad.unpack_dual(function(forward_ad.make_dual(a, LARGE.mT))).tangent

    a = a.clone().requires_grad_()
    torch.testing.assert_close(compiled(tangent)(a), tangent(a))


def test_compiled_autograd_of_a_job_with_its_own_rule():
    a = DATA.clone().requires_grad_()
    (expected,) = torch.autograd.grad(tx.expm_product(a).sum(), a)
    with torch._dynamo.compiled_autograd._enable(torch.compile(backend="eager")):
        tx.expm_product(a).sum().backward()
    torch.testing.assert_close(a.grad, expected)


def test_checkpoints_inside_and_outside():
    function = JOBS["expm_multiply"][0]
    program = compiled(function)
    agrees(lambda a: checkpoint(program, a, use_reentrant=False), function)
    agrees(compiled(lambda a: checkpoint(function, a, use_reentrant=False)), function)


@pytest.mark.parametrize("name", ["many times", "covariance"])
def test_an_export_names_no_job_that_is_only_for_compiling(name):
    function, a = JOBS[name]
    program = torch.export.export(Layer(function), (a.clone().requires_grad_(),), strict=True)
    assert "job" not in program.module().code
    agrees(program.module(), function, a)
