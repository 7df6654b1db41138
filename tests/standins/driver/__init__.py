"""A CUDA driver and runtime on host memory, under the real cuda-bindings, NVRTC and PyTorch.

Work waits in its stream, so a launch on the wrong one gives wrong numbers. PyTorch's own kernels
are refused, or skipped on request. The rules follow NVIDIA's documentation, and none was compared
with a real driver.

A cubin cannot run here, so NVRTC is made to put the source text into it, as a device array. The
driver checks the real cubin, and runs that text as built by g++.
"""

import ctypes
import re
import subprocess
import sys
import traceback
import warnings
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from .. import compiler

_HERE = Path(__file__).parent
_MARK = b"//standin\n"  # as in cubin.h


@ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_char_p, ctypes.c_char_p)
def _build_kernel(source, name):
    try:
        path = compiler.build_kernel(source.decode(), name.decode())
        return ctypes.addressof(compiler.load_kernel(path))
    except (RuntimeError, OSError):
        traceback.print_exc()
        return None


def _create_program(create, source, *others):
    codes = ",".join(map(str, _MARK + source + b"\0"))
    array = f"\n__device__ unsigned char standin_source[] = {{{codes}}};"
    return create(source + array.encode(), *others)


def _refusals(real_runtime):
    """A weak definition of each function of the runtime, for those that runtime.cpp lacks."""
    listing = subprocess.check_output(["nm", "-D", "--defined-only", real_runtime], text=True)
    lines = [
        f'__attribute__((weak)) int {name}() {{ return standin_refuse("{name}"); }}'
        for name in re.findall(r" T (\w+)", listing)
    ]
    return "\n".join(['extern "C" {', "int standin_refuse(const char*);", *lines, "}"])


def _build_library(source, soname, *flags):
    text = (_HERE / source).read_text()
    link = f"-Wl,-soname,{soname},-Bsymbolic"
    return compiler.build(text, "-shared", f"-I{_HERE}", link, *flags)


def install():
    """For the rest of the process. Gives the driver, which counts `standin_launches`."""
    from cuda import pathfinder
    from cuda.bindings import nvrtc

    assert "torch" not in sys.modules, "PyTorch has loaded the real runtime"
    headers = Path(pathfinder.find_nvidia_header_directory("cudart"))
    # A library that is already loaded under its soname is the one that everybody gets.
    compiler.grid()
    path = _build_library("driver.cpp", "libcuda.so.1", f"-I{headers}")
    driver = ctypes.CDLL(path)
    refusals = compiler.build(_refusals(headers.parent / "lib/libcudart.so.13"), "-c", suffix=".o")
    flags = f"-I{headers}", refusals, path, "-Wl,--default-symver"
    ctypes.CDLL(_build_library("runtime.cpp", "libcudart.so.13", *flags))

    hook = ctypes.c_void_p.in_dll(driver, "standin_build_kernel")
    hook.value = ctypes.cast(_build_kernel, ctypes.c_void_p).value
    nvrtc.nvrtcCreateProgram = partial(_create_program, nvrtc.nvrtcCreateProgram)
    return driver


@contextmanager
def skipping_kernels():
    """PyTorch's prebuilt kernels and cuBLAS do nothing, so that all but the numbers can be seen.

    A kernel that PyTorch compiles as it goes, with NVRTC, still raises.
    """
    import torch

    def product(*factors, out=None, **_):
        left, right = factors[-2:]
        return left.new_empty((*left.shape[:-1], right.shape[-1])) if out is None else out

    skips = ctypes.c_bool.in_dll(ctypes.CDLL("libcudart.so.13"), "standin_skips_kernels")
    with torch.library._scoped_library("aten", "IMPL") as library:
        with warnings.catch_warnings(action="ignore"):  # that a kernel is overridden
            for name in "mm", "bmm", "baddbmm":
                library.impl(name, product, "CUDA")
                library.impl(f"{name}.out", product, "CUDA")
        skips.value = True
        try:
            yield
        finally:
            skips.value = False
