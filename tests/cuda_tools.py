"""The CUDA source without a GPU: compiled for one by NVRTC, and run on the CPU by the stand-ins."""

import ctypes
import re
from contextlib import suppress
from functools import cache

import numpy as np

from taylorexp._engines.call import Call
from taylorexp._engines.kernels.cuda.source import RegisterSource
from taylorexp._engines.kernels.cuda.stages import stages_for
from taylorexp._engines.kernels.launch import Task
from taylorexp._engines.memory import DeviceMemory, NumPyMemory
from taylorexp._engines.request import WORKING_KINDS, NoKernelError, Request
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


def task_for(dtype, jet, count, n, function="expm", max_norm=None, **options):
    """`jet` is 1 for the value, and 2 with its derivative."""
    program, own = FUNCTIONS[function]
    request = Request(max_norm).with_options(**own | options)
    call = Call(program, request, (True,) * jet)
    return Task(call, *WORKING_KINDS[str(dtype)], count, n)


def source_of(dtype, jet, n, function="expm", **options):
    return stages_for(task_for(dtype, jet, 1, n, function, **options))[0].source


@cache
def largest(dtype, jet, function="expm"):
    """The last size of the register kernel, found by trying. Every limit is a multiple of 16."""
    n = 0
    with suppress(NoKernelError):
        while isinstance(source_of(dtype, jet, n + 16, function), RegisterSource):
            n += 16
    return n


def spilled_bytes(text, architecture, *options):
    return sum(_reported(r"(\d+) bytes spill (?:stores|loads)", text, architecture, *options))


def stack_bytes(text, architecture):
    """Of each thread."""
    return max(_reported(r"(\d+) bytes (?:stack frame|cumulative)", text, architecture))


def _reported(pattern, text, architecture, *options):
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(text, "kernel.cu", [], [])
    try:
        nvrtc.compileProgram(program, [f"-arch={architecture}", "--ptxas-options=-v", *options])
        assert nvrtc.getCUBIN(program)
    except nvrtc.NVRTCError as error:
        raise AssertionError(nvrtc.getProgramLog(program)) from error
    log = nvrtc.getProgramLog(program)
    nvrtc.destroyProgram(program)
    counts = re.findall(pattern, log)
    assert counts, log
    return [*map(int, counts)]


def compiled(text, name):
    """A kernel that runs in this process."""
    built = compiler.load_kernel(compiler.build_kernel(text, name))
    return lambda blocks, threads, given, _: compiler.bind(built, words(given), blocks, threads)()


def words(arguments):
    return [(x % 2**64).to_bytes(8, "little") for x in arguments]


class PretendDevice(DeviceMemory):
    """NumPy's arrays, for the real launch code."""

    describe, locate, allocate = NumPyMemory.describe, NumPyMemory.locate, NumPyMemory.allocate
    upload = download = staticmethod(np.asarray)

    def __init__(self, build, multiprocessors=2):
        self.build, self._multiprocessors = build, multiprocessors

    @property
    def multiprocessors(self):
        return self._multiprocessors

    def scratch(self, size):
        """It reads as NaN."""
        scratch, address = self.allocate(np.empty(0), (-(-size // 8),))
        scratch.view(np.int64)[:] = -1
        return scratch, address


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

    scratch = PretendDevice.scratch

    @property
    def multiprocessors(self):
        """Blocks that take turns have one shared memory here, which would look like a race."""
        return 2 if self._sanitizer == "address" else 0

    def _pointer(self, address):
        if not address:
            return sanitized.Pointer(np.empty(0, np.uint8), 0)
        start, stop = np.lib.array_utils.byte_bounds(self._arrays[address])
        memory = (ctypes.c_char * (stop - start)).from_address(start)
        return sanitized.Pointer(np.frombuffer(memory, np.uint8), address - start)

    def build(self, text, name):
        kernel = sanitized.build(self._edit(text), name, self._sanitizer)

        parameters = re.search(rf"{name}\((.*?)\)", text, re.DOTALL)[1].split(",")

        def launch(blocks, threads, arguments, _):
            pairs = zip(parameters, arguments, strict=True)
            kernel(blocks, threads, [self._pointer(x) if "*" in own else x for own, x in pairs])

        return launch


sanitized_device = cache(SanitizedDevice)
