"""Compiling the CUDA source without a GPU: for one with NVRTC, and for the CPU with g++."""

import ctypes
import re
import subprocess

import numpy as np

from taylorexp._backends.numpy import NumPyMemory
from taylorexp._engines.fused.cuda.source import LARGEST, NAME
from taylorexp._engines.fused.launch import DeviceMemory
from taylorexp._engines.request import WORKING_KINDS

# Threads run one after another, which is faithful because the kernel has no barrier.
PRELUDE = """
#include <math.h>
#include <string.h>
#define __global__
#define __shared__ static
#define __launch_bounds__(threads)
static struct { unsigned x; } blockIdx, threadIdx;
static float __int_as_float(int i) { float x; memcpy(&x, &i, 4); return x; }
static double __longlong_as_double(long long i) { double x; memcpy(&x, &i, 8); return x; }
"""
GRID = """
extern "C" void grid(unsigned first, unsigned blocks, unsigned threads, %s) {
  for (blockIdx.x = first; blockIdx.x < blocks; ++blockIdx.x)
    for (threadIdx.x = 0; threadIdx.x < threads; ++threadIdx.x) %s(%s);
}
"""
C_TYPES = {
    "u8": ctypes.c_void_p,
    "i8": ctypes.c_longlong,
    "f4": ctypes.c_float,
    "f8": ctypes.c_double,
}


def largest(dtype, jet):
    precision, parts = WORKING_KINDS[str(dtype)]
    return LARGEST[precision.itemsize, parts, jet]


def nvrtc_log(source, architecture):
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(source.text, "kernel.cu", [], [])
    try:
        # CuPy adds -ftz=true to whatever it compiles.
        nvrtc.compileProgram(program, [f"-arch={architecture}", "-ftz=true", "--ptxas-options=-v"])
        assert nvrtc.getCUBIN(program)
    except nvrtc.NVRTCError as error:
        raise AssertionError(nvrtc.getProgramLog(program)) from error
    log = nvrtc.getProgramLog(program)
    nvrtc.destroyProgram(program)
    return log


def spilled_bytes(log):
    counts = re.findall(r"(\d+) bytes spill (?:stores|loads)", log)
    assert counts, log
    return sum(map(int, counts))


def build_for_cpu(text, folder, flags=()):
    """A stand-in for the compiled kernel: the very same text, run over the grid by a loop."""
    parameters = re.search(rf"{NAME}\((.*?)\)", text, re.DOTALL)[1]
    names = ", ".join(parameter.split()[-1] for parameter in parameters.split(","))
    library = folder / f"kernel{abs(hash((text, flags)))}.so"
    subprocess.run(
        ["g++", "-x", "c++", "-shared", "-fPIC", "-w", *flags, "-o", library, "-"],
        input=PRELUDE + text + GRID % (parameters, NAME, names),
        text=True,
        check=True,
    )
    grid = ctypes.CDLL(str(library)).grid

    def kernel(blocks, threads, arguments, first_block=0):
        assert len(arguments) == len(names.split(","))
        values = [C_TYPES[x.dtype.str[1:]](x.item()) for x in arguments]
        grid(*map(ctypes.c_uint, (first_block, blocks, threads)), *values)

    return kernel


class PretendDevice(DeviceMemory):
    describe, allocate = NumPyMemory.describe, NumPyMemory.allocate
    upload = download = staticmethod(np.asarray)

    def __init__(self, build):
        self.build = lambda text, name: build(text)
