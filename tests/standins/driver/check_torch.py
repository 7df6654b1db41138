"""A CUDA build of PyTorch, with no CuPy, on the stand-in driver: `nox -s torch_driver`.

The stand-in refuses PyTorch's own kernels, so each result here is the work of taylorexp's alone.
The tests that skip those kernels look at no numbers.
"""

import ctypes
import gc
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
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
from taylorexp._backends.torch import TORCH, operations  # noqa: E402
from taylorexp._backends.torch.memory import memory_on  # noqa: E402
from taylorexp._engines.call import Call  # noqa: E402
from taylorexp._engines.kernels.cuda import launch, nvidia  # noqa: E402
from taylorexp._engines.kernels.cuda.driver_memory import DriverMemory  # noqa: E402
from taylorexp._engines.kernels.launch import Task  # noqa: E402
from taylorexp._engines.portable import driver as portable  # noqa: E402
from taylorexp._engines.request import WORKING_KINDS, BrokenKernelError, Request  # noqa: E402
from taylorexp._programs.exponential import EXPONENTIAL  # noqa: E402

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
@pytest.mark.parametrize(
    ("n", "dtype"), [(3, "float32"), (8, "float64"), (20, "float32"), (70, "float32")]
)
def test_value_and_gradient_on_either_device(device, n, dtype):
    arrays = inputs(n, dtype)
    step(*on(device, *arrays))
    before = LAUNCHES.value
    results = step(*on(device, *arrays))
    assert LAUNCHES.value - before == 4
    assert {x.device.index for x in results} == {device}
    assert torch.cuda.current_device() == 0
    assert_right(results, *arrays)


@pytest.mark.parametrize("device", [0, 1])
def test_the_driver_alone_on_a_lent_stream(device):
    """As under JAX, which lends addresses and a stream."""
    memory, arrays = DriverMemory(device), inputs(seed=6)
    memory.lent.stream = (stream := torch.cuda.Stream(device)).cuda_stream
    call = Call(EXPONENTIAL, Request(), (True, True))
    task = Task(call, *WORKING_KINDS["float32"], 5, 3)
    value, slope = launch.CudaLaunch(task, memory).run([*map(memory.upload, arrays)])[0]
    assert error(memory.download(value)[4], reference.exp(arrays[0][4])) < 4e-6
    assert error(memory.download(slope)[4], reference.frechet(*(x[4] for x in arrays))) < 6e-6
    del stream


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
    assert [output.count("compiling") for output in outputs] == [2, 0]
    assert len(list((tmp_path / "taylorexp").iterdir())) == 2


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
    monkeypatch.setattr(
        portable, "run", lambda *y, **k: tried.append(y[-1][0].device) or run(*y, **k)
    )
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


@pytest.mark.usefixtures("_unused_device")
@pytest.mark.parametrize(
    "call", ["nvrtcCompileProgram", "cuModuleLoadData", "cuLaunchKernel", "upload"]
)
def test_running_out_of_memory_does_not_cost_the_kernel(monkeypatch, tmp_path, call):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    tensors = on(0, *(arrays := inputs()))
    with monkeypatch.context() as patch:
        if call == "upload":
            huge = {"size": (2**60,), "dtype": torch.uint8, "device": "cuda"}
            patch.setattr(memory_on(tensors[0].device), call, lambda _: torch.empty(**huge))
        elif call.startswith("nvrtc"):
            status = nvidia.nvrtc.nvrtcResult.NVRTC_ERROR_OUT_OF_MEMORY
            patch.setattr(nvidia.nvrtc, call, lambda *_: (status,))
        else:
            status = nvidia.driver.CUresult.CUDA_ERROR_OUT_OF_MEMORY
            patch.setattr(nvidia.driver, call, lambda *_: (status,))
        kind = torch.OutOfMemoryError if call == "upload" else RuntimeError
        with pytest.raises(kind, match=r"(?i)out.of.memory"):
            tx.expm(tensors[0])
    assert_right(step(*tensors), *arrays)


NVRTC_12_8 = 50, 52, 53, 60, 61, 62, 70, 72, 75, 80, 86, 87, 89, 90, 100, 101, 120
NVRTC_13_0 = 75, 80, 86, 87, 88, 89, 90, 100, 103, 110, 120, 121


@pytest.mark.parametrize(
    ("capability", "known", "architecture"),
    [
        (86, NVRTC_12_8, "sm_86"),
        (101, NVRTC_12_8, "sm_101"),
        (103, NVRTC_12_8, "sm_100"),
        (110, NVRTC_12_8, "compute_100"),
        (121, NVRTC_12_8, "sm_120"),
        (107, NVRTC_13_0, "sm_103"),
        (130, NVRTC_13_0, "compute_121"),
        (70, NVRTC_13_0, "sm_70"),  # for NVRTC to refuse
    ],
)
def test_the_choice_of_architecture(capability, known, architecture):
    assert nvidia._architecture_for(capability, known) == architecture


@pytest.mark.usefixtures("_unused_device")
def test_a_device_that_nvrtc_does_not_know_gets_an_older_binary(monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (9, 9))
    arrays = inputs()
    assert_right(step(*on(1, *arrays)), *arrays)


@pytest.mark.usefixtures("_unused_device")
def test_a_device_of_an_unknown_major_version_gets_ptx(monkeypatch):
    images, load = [], nvidia.driver.cuModuleLoadData
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (99, 0))
    monkeypatch.setattr(nvidia.driver, "cuModuleLoadData", lambda x: images.append(x) or load(x))
    with pytest.raises(BrokenKernelError, match="INVALID_IMAGE"):  # the stand-in compiles no PTX
        tx.expm(on(0, *inputs())[0], engine="fused")
    newest = max(nvidia.nvrtc.nvrtcGetSupportedArchs()[1])
    assert f".target sm_{newest}\n".encode() in images[0]
    assert f".entry {launch.NAME}".encode() in images[0]
    assert images[0].endswith(b"\0")


@pytest.fixture
def _no_numbers(monkeypatch):
    monkeypatch.setattr(operations, "_WEIGHTS", {})
    with driver.skipping_kernels():
        yield


@contextmanager
def never_waiting():
    with warnings.catch_warnings(action="ignore"):  # that the mode is a prototype
        torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode("default")


@pytest.mark.usefixtures("_unused_device")
def test_a_check_that_may_not_synchronise_does_not_cost_the_kernel():
    tensors = on(0, *(arrays := inputs()))
    with never_waiting(), pytest.raises(RuntimeError, match="synchronizing"):
        tx.expm(tensors[0])
    assert_right(step(*tensors), *arrays)


@pytest.mark.parametrize("numbers", [0.1, 3, 2j, 1e300, [], [0.5, -1.0], np.arange(3.0)], ids=str)
def test_numbers_reach_the_device_without_a_wait(numbers):
    (like,) = on(1, np.ones(1, "complex64"))
    with never_waiting():
        made = TORCH.from_numbers(numbers, like)
        TORCH.from_numbers(np.full(np.shape(numbers), 7.0), like)  # it must not reuse the memory
    assert made.device == like.device
    torch.testing.assert_close(made.cpu(), TORCH.from_numbers(numbers, like.cpu()), rtol=0, atol=0)


@pytest.fixture
def _portable(monkeypatch):
    """A kernel would wait once, for its check."""
    monkeypatch.setenv("TAYLOREXP_ENGINE", "portable")


@pytest.mark.usefixtures("_no_numbers", "_portable")
@pytest.mark.parametrize("transform", [torch.func.grad, torch.func.vmap])
def test_numbers_reach_the_device_under_a_transform(transform):
    def total(a):
        return (tx.expm(a, t=[0.5, 1], max_norm=30) + tx.cosm(a, max_norm=4)).sum()

    x, _ = on(0, *inputs(65))
    with never_waiting():
        assert transform(total)(x).device == x.device


BOUNDED = {
    "expm": lambda a, **bound: tx.expm(a, engine="portable", **bound),
    "a number as t": lambda a, **bound: tx.expm(a, t=0.5, engine="portable", **bound),
    "a list as t": lambda a, **bound: tx.expm1m(a, **bound) + tx.expm(a, t=[1, 2], **bound),
    "an array as t": lambda a, **bound: tx.expm(a, t=np.arange(3), **bound),
    "expm_frechet": lambda a, **bound: tx.expm_frechet(a, a, **bound)[1],
    "expm_multiply": lambda a, **bound: tx.expm_multiply(a, a, **bound),
    "expm_product": tx.expm_product,
    "discretize": lambda a, **bound: tx.discretize(a, 0.5, q=a, **bound).q,
    "phim": lambda a, **bound: tx.phim(a, 2, **bound),
    "cosm": tx.cosm,
    "sinm": tx.sinm,
    "polyvalm": lambda a, **_: tx.polyvalm([0.5, -1, 0, 2, 1, 3], a),
}


@pytest.mark.usefixtures("_no_numbers", "_portable")
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("max_norm", [4, 1000])
@pytest.mark.parametrize("name", BOUNDED)
def test_with_max_norm_nothing_waits_needs_nvrtc_or_stays_on_the_device(name, max_norm, dtype):
    x = on(0, *inputs(65, dtype))[0].requires_grad_()
    gc.collect()
    before = torch.cuda.memory_allocated()
    # Autograd's thread for the device may hold the gradient for a moment after it has returned.
    with never_waiting(), torch.autograd.set_multithreading_enabled(False):
        torch.autograd.grad(BOUNDED[name](x, max_norm=max_norm).sum(), x)
    gc.collect()
    assert torch.cuda.memory_allocated() == before


@pytest.mark.usefixtures("_no_numbers")
def test_an_operation_that_needs_nvrtc_would_be_noticed():
    with pytest.raises(RuntimeError, match="stand-in driver"):
        torch.exp2(on(0, np.ones(3))[0])


@pytest.mark.usefixtures("_no_numbers")
def test_a_graph_copies_the_weights_at_each_replay():
    (like,), rows = on(0, np.ones(1, "float32")), ((1.0, 2.0), (3.0, 4.0))
    operations.DEVICE._weights(rows, like.dtype, like)
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        weights = operations.DEVICE._weights(rows, like.dtype, like)
    for _ in range(2):
        weights.copy_(torch.zeros(2, 2))
        graph.replay()
        assert weights.tolist() == [[1, 2], [3, 4]]


@pytest.mark.usefixtures("_no_numbers")
@pytest.mark.filterwarnings("ignore:The CUDA Graph is empty")
def test_the_portable_engine_is_captured_with_no_warm_up():
    x, _ = on(0, *inputs(65))
    with torch.cuda.graph(torch.cuda.CUDAGraph()):
        assert tx.expm(x, t=0.5, max_norm=4).shape == x.shape


@pytest.mark.usefixtures("_no_numbers", "_portable")
@pytest.mark.filterwarnings("ignore:The CUDA Graph is empty")
def test_reduce_overhead_records_the_portable_engine(monkeypatch, tmp_path):
    # Triton wants the driver as a file, and this graph has no kernel of Triton's.
    monkeypatch.setattr("torch.utils._triton.triton_hash_with_backend", lambda: "stand-in")
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
    captured, run = [], portable.run
    is_capturing = torch.cuda.is_current_stream_capturing
    monkeypatch.setattr(
        portable, "run", lambda *y, **k: captured.append(is_capturing()) or run(*y, **k)
    )
    compiled = torch.compile(lambda a: tx.expm(a, max_norm=4), mode="reduce-overhead")
    x, _ = on(0, *inputs(65))
    for _ in range(4):
        compiled(x)
    assert captured == [False, True]
