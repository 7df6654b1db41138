"""The CUDA kernels under JAX, with no GPU: lowered for one, and run by XLA's CPU on a stand-in."""

import ctypes
import threading
from functools import partial

import jax
import numpy as np
import pytest

import taylorexp as tx
from taylorexp._backends.jax import cuda, ffi, kernels
from taylorexp._engines.kernels import xla
from tests import reference, standins
from tests.cases import gaussian
from tests.cuda_tools import PretendDevice, compiled, task_for
from tests.reference import error
from tests.standins import compiler

pytestmark = pytest.mark.skipif(not standins.SUPPORTED, reason="this needs x86-64 Linux")
A, G = gaussian((2, 5, 2, 2), 3, "float32")


def text_for_cuda(function):
    return jax.jit(function).trace(A).lower(lowering_platforms=("cuda",)).as_text()


def test_it_is_lowered_only_when_it_is_asked_for():
    assert "taylorexp_kernel" not in text_for_cuda(partial(tx.expm, max_norm=3))
    for function in tx.expm, tx.logm, tx.expm_product:
        slope = jax.grad(lambda a, f=function: f(a, engine="fused").sum())
        assert "taylorexp_kernel" in (text := text_for_cuda(slope))
        assert "stablehlo.while" not in text


@pytest.fixture
def on_the_cpu(monkeypatch):
    """XLA's CPU calls the CUDA handler, which gets a device and a stream that are made up."""
    device = PretendDevice(compiled)
    device.lent = threading.local()
    jax.ffi.register_ffi_target("as_if_cuda", cuda.STAGES, platform="cpu")
    monkeypatch.setattr(kernels, "_TARGET", "as_if_cuda")
    monkeypatch.setattr(kernels, "_platform_of", lambda _: "cuda")
    monkeypatch.setattr(kernels, "_register", lambda _: None)
    monkeypatch.setattr(cuda, "_memory_on", lambda _: device)
    yield
    jax.clear_caches()
    cuda._launches.clear()


def test_the_handler_runs_a_value_its_gradient_and_a_job(on_the_cpu, monkeypatch):
    monkeypatch.setattr(cuda, "ask", lambda *_: 0)
    value, pull_back = jax.vjp(partial(tx.expm, engine="fused"), A)
    assert error(np.asarray(value[4]), reference.exp(A[4])) < 1e-6
    assert error(np.asarray(pull_back(G)[0][4]), reference.frechet(A[4].T, G[4])) < 3e-6
    held = tx.discretize(jax.numpy.asarray(A), 1.0, b=G, engine="fused").b
    assert error(np.asarray(held[4]), reference.phi(A[4], 1) @ G[4]) < 1e-6


@pytest.mark.parametrize("half", ["float16", "bfloat16"])
def test_half_precision_goes_to_the_kernel_with_no_cast(half):
    slope = jax.jit(lambda a, g: jax.vjp(partial(tx.expm, engine="fused"), a)[1](g))
    x = jax.ShapeDtypeStruct(A.shape, half)
    text = slope.trace(x, x).lower(lowering_platforms=("cuda",)).as_text()
    assert "taylorexp_kernel" in text
    assert "f32" not in text


def test_a_failure_reaches_the_caller(on_the_cpu):
    with pytest.raises(Exception, match=r"taylorexp.*XLA refused get_"):  # the CPU has no stream
        tx.expm(jax.numpy.asarray(A[:3]), engine="fused").block_until_ready()


def test_the_initialize_stage_loads_and_the_execute_stage_launches(on_the_cpu, monkeypatch):
    """XLA's CPU has no initialize stage, so its frame is sent through both."""
    events = []

    def both_stages(frame):
        stage = ctypes.c_int32.from_address(frame + 8 * xla.FRAME["stage"])
        for value in xla.INITIALIZE, stage.value:
            stage.value = value
            assert not cuda._HANDLER.function(frame)

    def noting(name):
        return lambda launch, *_: events.append((name, launch.memory.lent.stream))

    streams = iter([7, 8])
    monkeypatch.setattr(cuda, "ask", lambda _, name: next(streams) if "stream" in name else 0)
    for name in "load", "start":
        monkeypatch.setattr(cuda.CudaLaunch, name, noting(name))
    handler = ffi.Handler(both_stages)
    jax.ffi.register_ffi_target("both_stages", handler.capsule)
    monkeypatch.setattr(kernels, "_TARGET", "both_stages")
    tx.expm(jax.numpy.asarray(A), engine="fused").block_until_ready()
    assert events == [("load", 7), ("start", 8)]
    assert set(cuda.STAGES) == {"initialize", "execute"}


@pytest.mark.parametrize("flushes", [False, True])
def test_the_kernel_gives_nan_where_flushing_would_lose_an_entry(monkeypatch, flushes):
    """CuPy compiles with -ftz=true. With the entry lost, the last row would be [0.699, 1]."""
    monkeypatch.setattr(compiler, "bind", partial(compiler.bind, flush_subnormals=flushes))
    a = np.float32([[[-3.0625412e38, 0], [2.1415701e38, -1.1619976]]])
    (result,), _ = cuda.CudaLaunch(task_for("float32", 1, 1, 2), PretendDevice(compiled)).run([a])
    expected = np.nan if flushes else [[0, 0], [0.21878, 0.31286]]
    np.testing.assert_allclose(result[0], expected, 1e-4)
