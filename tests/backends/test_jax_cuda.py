"""The CUDA kernels under JAX, with no GPU: lowered for one, and run by XLA's CPU on a stand-in."""

import threading
from functools import partial

import jax
import numpy as np
import pytest

import taylorexp as tx
from taylorexp._backends.jax import cuda, kernels
from tests import reference, standins
from tests.cases import gaussian
from tests.cuda_tools import PretendDevice, compiled
from tests.reference import error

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
    jax.ffi.register_ffi_target("as_if_cuda", jax.ffi.pycapsule(cuda.handler), platform="cpu")
    monkeypatch.setattr(kernels, "_TARGET", "as_if_cuda")
    monkeypatch.setattr(kernels, "_platform_of", lambda _: "cuda")
    monkeypatch.setattr(kernels, "_registered", lambda _: cuda)
    monkeypatch.setattr(cuda, "_memory_on", lambda _: device)
    yield
    jax.clear_caches()


def test_the_handler_runs_a_value_its_gradient_and_a_job(on_the_cpu, monkeypatch):
    monkeypatch.setattr(cuda, "_ask", lambda *_: 0)
    value, pull_back = jax.vjp(partial(tx.expm, engine="fused"), A)
    assert error(np.asarray(value[4]), reference.exp(A[4])) < 1e-6
    assert error(np.asarray(pull_back(G)[0][4]), reference.frechet(A[4].T, G[4])) < 3e-6
    held = tx.discretize(jax.numpy.asarray(A), 1.0, b=G, engine="fused").b
    assert error(np.asarray(held[4]), reference.phi(A[4], 1) @ G[4]) < 1e-6


def test_a_failure_reaches_the_caller(on_the_cpu):
    with pytest.raises(Exception, match=r"taylorexp.*XLA refused get_"):  # the CPU has no stream
        tx.expm(jax.numpy.asarray(A[:3]), engine="fused").block_until_ready()


def test_the_places_are_those_of_xlas_header():
    from taylorexp._machine import xla

    with open(f"{jax.ffi.include_dir()}/xla/ffi/api/c_api.h") as header:
        functions = header.read().split("  _XLA_FFI_API_STRUCT_FIELD(XLA_FFI_")[1:]
    names = {"get_stream": "Stream_Get", "get_device": "DeviceOrdinal_Get"}
    for ours, theirs in names.items():
        assert functions[xla.API[ours] - xla.API["create_error"]].startswith(theirs)
