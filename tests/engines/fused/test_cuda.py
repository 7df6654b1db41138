"""The CUDA kernel without a GPU: compiled for two, and run on the CPU by the real launch code."""

import inspect
import re
import subprocess
from functools import cache, partial

import numpy as np
import pytest

from taylorexp._engines.fused.cuda import launch as cuda
from taylorexp._engines.fused.cuda.source import source_for, write_source
from taylorexp._engines.fused.launch import Task
from taylorexp._engines.fused.machine import Variant
from taylorexp._engines.request import WORKING_KINDS, NoKernelError, Request
from taylorexp._functions import EXPONENTIAL
from tests import reference
from tests.cases import DTYPES, gaussian, gradient_cases, hard_cases, networks
from tests.cuda_tools import PretendDevice, build_for_cpu, largest, nvrtc_log, spilled_bytes
from tests.processes import ROOT, run_python
from tests.reference import error


def task_for(dtype, jet, count, n, **options):
    return Task(Request(**options), Variant(EXPONENTIAL, *WORKING_KINDS[str(dtype)], jet), count, n)


def spills(dtype, jet, n, shared=None):
    task = task_for(dtype, jet, 1, n)
    arguments = task.ladder(), task.variant, n
    source = source_for(*arguments) if shared is None else write_source(*arguments, shared)
    return any(
        spilled_bytes(nvrtc_log(source, architecture)) for architecture in ("sm_80", "sm_90")
    )


@pytest.mark.parametrize("jet", [1, 2])
@pytest.mark.parametrize("dtype", DTYPES)
def test_it_compiles_without_spills(dtype, jet):
    assert not spills(dtype, jet, 4 if "float" in dtype else 2)


@pytest.mark.exhaustive
@pytest.mark.parametrize("jet", [1, 2])
@pytest.mark.parametrize("dtype", DTYPES)
def test_it_serves_exactly_the_sizes_that_do_not_spill(dtype, jet):
    most = largest(dtype, jet)[1]
    assert [n for n in range(1, most + 1) if spills(dtype, jet, n)] == []
    assert spills(dtype, jet, most + 1, shared=True)


def test_larger_sizes_are_refused_with_the_limit():
    with pytest.raises(NoKernelError, match="up to 6, got n = 7"):
        cuda.CudaLaunch(task_for("float64", 1, 1, 7), PretendDevice(None))


pretend_device = cache(PretendDevice)


def on_cpu(build, *inputs, **options):
    a = inputs[0]
    task = task_for(a.dtype, len(inputs), len(a), a.shape[-1], **options)
    return cuda.CudaLaunch(task, pretend_device(build)).run(inputs)[0]


def check_cases(build):
    """Stacks of 33 and 129 leave a block nearly empty."""
    checked = 0
    for case in hard_cases():
        if len(case.a) <= largest(case.a.dtype, 1)[1]:
            (result,) = on_cpu(build, np.stack([case.a, np.nan * case.a, 0 * case.a] * 43))
            assert error(result[::3], case.expected) <= case.bound, case.name
            assert np.isnan(result[1::3]).all()
            checked += 1
    for case in gradient_cases():
        if len(case.a) <= largest(case.a.dtype, 2)[1]:
            upstream, expected = case.expected
            scales = (2.0 ** np.linspace(-30, 24, 33).round()[:, None, None]).astype(
                upstream.real.dtype
            )
            a = np.broadcast_to(case.a.conj().T, (33, *case.a.shape))
            assert error(on_cpu(build, a, upstream * scales)[1] / scales, expected) <= case.bound, (
                case.name
            )
            checked += 1
    for case in networks("float32") + networks("float64"):
        if len(case.a) <= 4:
            (result,) = on_cpu(build, case.a[None])
            assert reference.entrywise_error(result[0], case.expected) <= case.bound, case.name
    a, e = (gaussian((5, 3, 3), 5, "complex128", seed) for seed in range(2))
    assert error(on_cpu(build, a, e)[1][4], reference.frechet(a[4], e[4])) < 1e-14
    return checked


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    return cache(partial(build_for_cpu, folder=tmp_path_factory.mktemp("kernels")))


@pytest.fixture(autouse=True)
def _no_kernels_yet(monkeypatch):
    monkeypatch.setattr(cuda, "_checked", {})


def sanitized(code, folder):
    library = subprocess.check_output(["g++", "-print-file-name=libasan.so"], text=True).strip()
    prelude = f"""
        from functools import partial
        from pathlib import Path
        from tests.engines.fused.test_cuda import *
        build = partial(build_for_cpu, folder=Path({str(folder)!r}), flags=("-fsanitize=address",))
    """
    return run_python(prelude + code, LD_PRELOAD=library, ASAN_OPTIONS="detect_leaks=0")


def test_hard_cases_and_gradients_under_address_sanitizer(tmp_path):
    # The last lines plant an overrun, to show that the sanitizer is awake.
    code = """
        print("checked", check_cases(build), flush=True)
        launch = cuda.CudaLaunch(task_for("float64", 1, 300, 2), pretend_device(build))
        a, out = np.zeros((300, 2, 2)), np.zeros((299, 2, 2))
        launch.start([a.ctypes.data, *a.strides, out.ctypes.data])
    """
    with pytest.raises(AssertionError, match=r"(?s)^checked 72\n.*heap-buffer-overflow"):
        sanitized(code, tmp_path)


def test_options(build):
    a = gaussian((2, 2, 2), [1e-9, 3])
    (result,) = on_cpu(build, a, max_norm=2.0, minus_identity=True)
    assert error(result[0], reference.expm1(a[0])) < 1e-15
    assert np.isnan(result[1]).all()


def test_indices_past_two_to_the_32(build):
    """Runs the last block alone, on addresses set back so that it lands on real memory."""
    skipped, a, out = 2**31, gaussian((5, 2, 2), 3), np.empty((5, 2, 2))
    on_cpu(build, a)
    ((key, kernel),) = cuda._checked.items()
    cuda._checked[key] = partial(kernel, first_block=skipped // key[0].block)
    start, end = ((x.ctypes.data - skipped * x.strides[0]) % 2**64 for x in (a, out))
    cuda.CudaLaunch(task_for("float64", 1, skipped + 5, 2), key[1]).start([start, *a.strides, end])
    assert error(out[4], reference.exp(a[4])) < 1e-15


def test_a_kernel_that_fails_its_check_is_never_used(build):
    def miscompile(text):
        return build(text.replace("(0.5)", "(0.51)"))

    for _ in range(2):
        with pytest.raises(NoKernelError, match="differs from the portable engine"):
            on_cpu(miscompile, np.ones((1, 2, 2)), np.ones((1, 2, 2)))


def test_every_cupy_name_in_the_source_exists():
    import array_api_compat.cupy as xp
    import cupy

    import taylorexp._backends.cupy  # noqa: F401

    paths = [*(ROOT / "taylorexp").rglob("*.py"), *(ROOT / "gpu_tests").glob("*.py")]
    text = "\n".join(path.read_text() for path in paths)
    for root, pattern in (cupy, r"(?<![\w.])cupy\.(\w[\w.]*\w)"), (xp, r"\bxp\.(\w[\w.]*\w)"):
        names = set(re.findall(pattern, text))
        assert len(names) > 9
        for name in names:
            owner = root
            for part in name.split("."):
                assert hasattr(owner, part), name
                owner = getattr(owner, part)
    used = "mT device data strides diagonal clip astype get tolist reshape"
    assert set(used.split()) <= set(dir(cupy.ndarray))
    assert cupy.ndarray.__module__ == "cupy"


def test_the_cupy_and_pytorch_signatures_that_the_launch_relies_on():
    import cupy
    import torch

    assert "(self, grid, block, args" in cupy.RawKernel.__call__.__doc__
    assert "from_external(cls, obj)" in cupy.cuda.Stream.from_external.__doc__
    assert "is_capturing(self)" in cupy.cuda.Stream.is_capturing.__doc__
    assert {"fi->f", "di->d"} <= set(cupy.ldexp.types)
    assert all(hasattr(kind, "__enter__") for kind in (cupy.cuda.Device, cupy.cuda.Stream))
    assert hasattr(cupy.cuda.Device, "id")
    assert hasattr(cupy.cuda.MemoryPointer, "ptr")
    assert hasattr(torch.cuda.Stream, "__cuda_stream__")
    inspect.signature(torch.cuda.current_stream).bind("cuda:1")
    inspect.signature(cupy.empty).bind((1,), "f")
