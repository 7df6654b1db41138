"""A CUDA build of PyTorch, with no CuPy, on the stand-in driver: `nox -s torch_driver`.

The stand-in refuses PyTorch's own kernels, so each result here is the work of taylorexp's alone.
"""

import ctypes
import warnings
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec

import numpy as np
import pytest

from tests import reference
from tests.cases import gaussian
from tests.processes import run_python
from tests.reference import error, roundoff
from tests.standins import driver

LAUNCHES = ctypes.c_int.in_dll(driver.install(), "standin_launches")

import torch  # noqa: E402

import taylorexp as tx  # noqa: E402
from taylorexp._backends.torch.memory import memory_on  # noqa: E402
from taylorexp._engines.fused.cuda import launch, nvidia  # noqa: E402
from taylorexp._engines.portable import driver as portable  # noqa: E402
from taylorexp._engines.request import BrokenKernelError  # noqa: E402

REFUSED = "no kernels of PyTorch's own"


@pytest.fixture(scope="module", autouse=True)
def _empty_cache(tmp_path_factory):
    """Cubins for the stand-in stay out of the user's cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        patch.delenv("NUMBA_CACHE_DIR", raising=False)
        yield


@pytest.fixture
def _unused_device(monkeypatch):
    monkeypatch.setattr(launch, "_checked", {})
    monkeypatch.setattr(memory_on(torch.device("cuda:0")), "has_warned", False)


def inputs(n=3, dtype="float32", seed=0):
    return gaussian((5, n, n), [0.1, 1, 3, 6, 9], dtype, seed), gaussian((5, n, n), 1, dtype, 9)


def on(device, *arrays):
    return [torch.from_numpy(x).to(f"cuda:{device}") for x in arrays]


def step(x, upstream):
    leaf = x.detach().requires_grad_()
    value = tx.expm(leaf)
    return value.detach(), *torch.autograd.grad(value, leaf, upstream)


def assert_right(results, a, upstream):
    value, gradient = (x.cpu().numpy() for x in results)
    expected = [reference.frechet(x.T, g) for x, g in zip(a, upstream, strict=True)]
    assert error(value, np.stack([*map(reference.exp, a)])) < 60 * roundoff(a.dtype)
    assert error(gradient, np.stack(expected)) < 100 * roundoff(a.dtype)


def test_there_is_no_cupy_and_pytorchs_own_kernels_are_refused():
    assert find_spec("cupy") is None
    (x,) = on(0, np.ones(3))
    with pytest.raises(RuntimeError, match=REFUSED):
        x + x


@pytest.mark.parametrize("device", [0, 1])
@pytest.mark.parametrize(("n", "dtype"), [(3, "float32"), (8, "float64"), (20, "float32")])
def test_value_and_gradient_on_either_device(device, n, dtype):
    arrays = inputs(n, dtype)
    step(*on(device, *arrays))
    before = LAUNCHES.value
    results = step(*on(device, *arrays))
    assert LAUNCHES.value - before == 2
    assert {x.device.index for x in results} == {device}
    assert torch.cuda.current_device() == 0
    assert_right(results, *arrays)


def test_a_side_stream():
    arrays = inputs(seed=1)
    # The copies wait in this stream, so a launch on another would not see them.
    with torch.cuda.stream(torch.cuda.Stream()):
        assert_right(step(*on(0, *arrays)), *arrays)


def test_the_wrong_stream_would_be_noticed(monkeypatch):
    step(*on(0, *inputs()))
    real, (a, _) = nvidia.driver.cuLaunchKernel, inputs(seed=2)
    monkeypatch.setattr(nvidia.driver, "cuLaunchKernel", lambda *x: real(*x[:8], 0, *x[9:]))
    with torch.cuda.stream(torch.cuda.Stream()):
        (x,) = on(0, a)
        value = tx.expm(x)
        assert not error(value.cpu().numpy()[-1], reference.exp(a[-1])) < 0.01
    torch.cuda.synchronize()


@pytest.mark.usefixtures("_unused_device")
@pytest.mark.parametrize("device", [0, 1])
def test_a_first_call_on_a_new_thread(device):
    arrays = inputs(seed=3)
    with ThreadPoolExecutor(1) as pool:
        assert_right(pool.submit(step, *on(device, *arrays)).result(), *arrays)


def test_a_replayed_graph():
    tensors = on(0, *inputs())
    step(*tensors)
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        results = step(*tensors)
    for seed in 4, 5:
        a, upstream = inputs(seed=seed)
        tensors[0].copy_(torch.from_numpy(a))
        graph.replay()
        assert_right(results, a, upstream)


@pytest.mark.usefixtures("_unused_device")
@pytest.mark.filterwarnings("ignore:The CUDA Graph is empty")
def test_a_first_call_inside_a_capture_says_to_warm_up():
    arrays = inputs()
    tensors = on(0, *arrays)
    with torch.cuda.graph(torch.cuda.CUDAGraph()), pytest.raises(RuntimeError, match="warm up"):
        tx.expm(tensors[0])
    assert_right(step(*tensors), *arrays)


def test_a_second_process_takes_the_cubin_from_the_cache(tmp_path):
    code = """
        from tests.standins import driver
        driver.install()
        import math, torch, taylorexp as tx
        from cuda.bindings import nvrtc
        compile = nvrtc.nvrtcCompileProgram
        nvrtc.nvrtcCompileProgram = lambda *x: print("compiling") or compile(*x)
        value = tx.expm(torch.tensor([[0.0, 1], [-1, 0]]).cuda(), engine="fused").cpu()
        assert abs(value[0, 1] - math.sin(1)) < 1e-6
    """
    outputs = [run_python(code, XDG_CACHE_HOME=tmp_path) for _ in range(2)]
    assert [output.count("compiling") for output in outputs] == [1, 0]
    assert len(list((tmp_path / "taylorexp").iterdir())) == 1


@pytest.mark.usefixtures("_unused_device")
@pytest.mark.parametrize(
    ("call", "after_the_check"),
    [
        ("nvrtcCreateProgram", False),
        ("cuModuleLoadData", False),
        ("cuLaunchKernel", False),
        ("cuLaunchKernel", True),
    ],
)
def test_an_error_in_the_launcher_ends_in_the_fallback(
    monkeypatch, tmp_path, call, after_the_check
):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    x, _ = on(0, *inputs())
    if after_the_check:
        tx.expm(x)
    owner = nvidia.nvrtc if call.startswith("nvrtc") else nvidia.driver
    monkeypatch.setattr(owner, call, lambda *_: (nvidia.driver.CUresult.CUDA_ERROR_UNKNOWN,))
    run, tried = portable.run, []
    monkeypatch.setattr(portable, "run", lambda *y: tried.append(y[-1][0].device) or run(*y))
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            # The portable engine gets as far as its first kernel.
            with pytest.raises(RuntimeError, match=REFUSED):
                tx.expm(x)
    assert tried.count(x.device) == 2
    assert [warning.category for warning in caught] == [RuntimeWarning]
    assert "CUDA_ERROR_UNKNOWN" in str(caught[0].message)
    with pytest.raises(BrokenKernelError, match="CUDA_ERROR_UNKNOWN"):
        tx.expm(x, engine="fused")
