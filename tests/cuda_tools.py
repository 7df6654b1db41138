"""The CUDA source without a GPU: compiled for one by NVRTC, and run on the CPU by the stand-ins."""

import ctypes
import re
from functools import cache

import numpy as np

from taylorexp._backends.numpy import NumPyMemory
from taylorexp._machine.cuda.source import LARGEST
from taylorexp._machine.launch import DeviceMemory
from taylorexp._machine.request import WORKING_KINDS

from .standins import sanitized


def largest(dtype, jet):
    precision, parts = WORKING_KINDS[str(dtype)]
    return LARGEST[precision.itemsize, parts, jet]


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


class PretendDevice(DeviceMemory):
    """NumPy's arrays, for the real launch code."""

    describe, allocate = NumPyMemory.describe, NumPyMemory.allocate
    upload = download = staticmethod(np.asarray)

    def __init__(self, build):
        self.build = build


class SanitizedDevice(DeviceMemory):
    """Its kernel gets a copy of each array, with not a byte to spare. `edit` changes the source."""

    upload = download = staticmethod(np.asarray)

    def __init__(self, sanitizer, edit=str):
        self._sanitizer, self._edit, self._arrays = sanitizer, edit, {}

    def describe(self, x, shape):
        stack = self._arrays[x.ctypes.data] = x
        assert stack.shape == shape
        return stack, stack.ctypes.data, stack.strides

    def allocate(self, like):
        return self.describe(np.full(like.shape, np.nan, like.dtype), like.shape)[:2]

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
