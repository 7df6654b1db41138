"""The CUDA source without a GPU: compiled for one by NVRTC, and run on the CPU by the stand-ins."""

import ctypes
import re
from contextlib import suppress
from functools import cache

import numpy as np

from taylorexp._machine.call import Call
from taylorexp._machine.cuda.launch import CudaLaunch
from taylorexp._machine.launch import Task
from taylorexp._machine.memory import DeviceMemory, NumPyMemory
from taylorexp._machine.request import WORKING_KINDS, NoKernelError, Request
from taylorexp._programs.exponential import EXPONENTIAL
from taylorexp._programs.phi import PHI
from taylorexp._programs.trigonometric import COSINE, SINE

from .newton_schulz import ROOT
from .standins import compiler, sanitized

# Each one's program and options.
FUNCTIONS = {
    "expm": (EXPONENTIAL, {}),
    "cosm": (COSINE, {}),
    "sinm": (SINE, {}),
    **{f"phi{k}": (PHI, {"k": k}) for k in (1, 2, 3)},
    "root": (ROOT, {"steps": 14}),
}


def task_for(dtype, jet, count, n, function="expm", max_norm=None, marks=False, **options):
    """`jet` is 1 for the value, and 2 with its derivative."""
    program, own = FUNCTIONS[function]
    request = Request(max_norm).with_options(**own | options)
    call = Call(program, request, (True,) * jet, marks=marks and program.marked_output is not None)
    return Task(call, *WORKING_KINDS[str(dtype)], count, n)


def source_of(dtype, jet, n, function="expm", **options):
    return CudaLaunch(task_for(dtype, jet, 1, n, function, **options), PretendDevice(None)).sources[
        0
    ]


@cache
def largest(dtype, jet, function="expm"):
    """The last size that is served, found by trying. Every limit is a multiple of 16."""
    n = 0
    with suppress(NoKernelError):
        while source_of(dtype, jet, n + 16, function, marks=True):
            n += 16
    return n


def spilled_bytes(text, architecture, *options):
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(text, "kernel.cu", [], [])
    try:
        nvrtc.compileProgram(program, [f"-arch={architecture}", "--ptxas-options=-v", *options])
        assert nvrtc.getCUBIN(program)
    except nvrtc.NVRTCError as error:
        raise AssertionError(nvrtc.getProgramLog(program)) from error
    log = nvrtc.getProgramLog(program)
    nvrtc.destroyProgram(program)
    counts = re.findall(r"(\d+) bytes spill (?:stores|loads)", log)
    assert counts, log
    return sum(map(int, counts))


def compiled(text, name):
    """A kernel that runs in this process."""
    built = compiler.load_kernel(compiler.build_kernel(text, name))
    return lambda blocks, threads, given: compiler.bind(
        built, [x.tobytes() for x in given], blocks, threads
    )()


class PretendDevice(DeviceMemory):
    """NumPy's arrays, for the real launch code."""

    describe, locate, allocate = NumPyMemory.describe, NumPyMemory.locate, NumPyMemory.allocate
    upload = download = staticmethod(np.asarray)

    def __init__(self, build):
        self.build = build

    def flag(self):
        return self.allocate(np.empty(1))


class SanitizedDevice(DeviceMemory):
    """Its kernel gets a copy of each array, with not a byte to spare. `edit` changes the source."""

    upload = download = staticmethod(np.asarray)

    def __init__(self, sanitizer, edit=str):
        self._sanitizer, self._edit, self._arrays = sanitizer, edit, {}

    def describe(self, x, shape):
        stack = self._arrays[x.ctypes.data] = x.reshape(shape)
        assert np.shares_memory(stack, x)
        return stack, stack.ctypes.data, stack.strides

    def locate(self, x):
        return self.describe(x, x.shape)[1:]

    def allocate(self, like, shape=None):
        shape = shape or like.shape
        return self.describe(np.full(shape, np.nan, like.dtype), shape)[:2]

    flag = PretendDevice.flag

    def _pointer(self, address):
        start, stop = np.lib.array_utils.byte_bounds(self._arrays[address])
        memory = (ctypes.c_char * (stop - start)).from_address(start)
        return sanitized.Pointer(np.frombuffer(memory, np.uint8), address - start)

    def build(self, text, name):
        kernel = sanitized.build(self._edit(text), name, self._sanitizer)

        def launch(blocks, threads, arguments):
            given = [self._pointer(int(x)) if x.dtype == np.uint64 else x for x in arguments]
            kernel(blocks, threads, given)

        return launch


sanitized_device = cache(SanitizedDevice)
