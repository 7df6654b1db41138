"""Running a kernel under a sanitizer, in a program that is built for it."""

import subprocess
from typing import NamedTuple

import numpy as np

from . import compiler

# A GPU faults on a wide load that is not aligned, which x86 forgives.
_FLAGS = {
    "address": ("-fsanitize=address,alignment", "-fno-sanitize-recover=all"),
    "thread": ("-fsanitize=thread",),
}
_OPTIONS = {
    "ASAN_OPTIONS": "detect_leaks=0:detect_stack_use_after_return=0:symbolize=0",
    "TSAN_OPTIONS": "halt_on_error=1:atexit_sleep_ms=0:symbolize=0",
}


class SanitizerError(Exception):
    pass


class Pointer(NamedTuple):
    buffer: np.ndarray  # of bytes: all that the kernel may touch through this pointer
    offset: int


def _program(sanitizer):
    grid = compiler.build_grid("-c", *["-DREAL_THREADS"] * (sanitizer == "thread"), suffix=".o")
    text = (compiler.HERE / "sanitized.cpp").read_text()
    return compiler.build(text, *_FLAGS[sanitizer], grid, "-rdynamic", suffix=".run")


def build(source, name, sanitizer):
    """kernel(blocks, threads, arguments), for Pointers and integers."""
    command = _program(sanitizer), compiler.build_kernel(source, name, *_FLAGS[sanitizer])

    def launch(blocks, threads, arguments):
        message = [np.int64([blocks, threads]).tobytes()]
        for x in arguments:
            if isinstance(x, Pointer):
                message += np.int64([x.offset, len(x.buffer)]).tobytes(), x.buffer.tobytes()
            else:
                message.append(np.int64(x).tobytes())
        done = subprocess.run(
            command, input=b"".join(message), capture_output=True, env=_OPTIONS, timeout=300
        )
        if done.returncode:
            raise SanitizerError(done.stderr.decode()[:3000])
        written = np.frombuffer(done.stdout, np.uint8)
        for buffer in (x.buffer for x in arguments if isinstance(x, Pointer)):
            buffer[:], written = np.split(written, [len(buffer)])

    return launch
