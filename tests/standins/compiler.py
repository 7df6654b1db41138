"""Building with g++. Products are kept under a hash of all that went into them."""

import ctypes
import hashlib
import os
import subprocess
import tempfile
from functools import cache
from pathlib import Path

HERE = Path(__file__).parent
BUILDS = Path(os.getenv("TAYLOREXP_TEST_BUILDS") or Path.home() / ".cache/taylorexp-standins")
_COMMAND = "g++", "-std=c++17", "-fPIC", "-pipe", "-fno-strict-aliasing", f"-I{HERE}"
# Kernels are many and run briefly, so all that counts is how soon they are built.
_QUICK = "-O0", "-w", "-fno-exceptions", "-fno-asynchronous-unwind-tables"


class Kernel(ctypes.Structure):
    """As in grid.h."""

    _fields_ = (
        ("entry", ctypes.c_void_p),
        ("cooperates", ctypes.c_bool),
        ("count", ctypes.c_int),
        ("sizes", ctypes.c_int * 512),
        ("is_pointer", ctypes.c_bool * 512),
    )


@cache
def _surroundings():
    version = subprocess.check_output(["g++", "--version"])
    return version + b"".join(path.read_bytes() for path in sorted(HERE.rglob("*.h")))


def build(text, *flags, suffix=".so", language="c++"):
    key = hashlib.sha256(_surroundings() + repr((text, _COMMAND, flags)).encode()).hexdigest()
    target = BUILDS / (key[:32] + suffix)
    if not target.exists():
        BUILDS.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=BUILDS) as folder:  # others may be building it too
            source, draft = Path(folder, "source.cpp"), Path(folder, "draft")
            source.write_text(text)
            command = [*_COMMAND, "-x", language, source, "-x", "none", *flags, "-o", draft]
            done = subprocess.run(command, text=True, capture_output=True)
            if done.returncode:
                raise RuntimeError(f"g++ failed:\n{done.stderr[:3000]}")
            draft.replace(target)
    return target


def build_kernel(source, name, *flags, header="cuda_words.h"):
    """A shared library that exports `kernel_description`, and expects grid.cpp to be loaded."""
    flags = *_QUICK, *flags
    words = build(f'#include "{header}"', *flags, suffix=".h.gch", language="c++-header")
    description = f"standin::describe<{name}>({name}, {int('_sync' in source)})"
    text = f'{source}\nextern "C" const Kernel kernel_description = {description};\n'
    return build(text, *flags, "-include", words.with_suffix(""), "-shared", "-nostdlib", "-lgcc")


def build_grid(*flags, suffix=".so"):
    return build((HERE / "grid.cpp").read_text(), "-O2", *flags, suffix=suffix)


@cache
def grid():
    """Loaded for all to see, with the C++ library: kernels are linked to nothing."""
    library = ctypes.CDLL(
        build_grid("-shared", "-Wl,--no-as-needed", "-lstdc++", "-lm"), ctypes.RTLD_GLOBAL
    )
    pointer, unsigned = ctypes.c_void_p, ctypes.c_uint
    library.run_grid.argtypes = pointer, pointer, unsigned, unsigned, unsigned, ctypes.c_bool
    return library


def load_kernel(path):
    grid()
    return Kernel.in_dll(ctypes.CDLL(path), "kernel_description")


def bind(kernel, values, blocks, threads, first_block=0, flush_subnormals=False):
    """A function that runs the grid. `values` has the bytes of each argument."""
    assert list(map(len, values)) == kernel.sizes[: kernel.count], "the arguments do not fit"
    # Past 16 bytes ctypes takes memory from the allocator, which aligns it for any argument.
    copies = [ctypes.create_string_buffer(value, len(value) + 16) for value in values]

    def run():
        addresses = (ctypes.c_void_p * len(copies))(*map(ctypes.addressof, copies))
        shape = first_block, blocks, threads
        grid().run_grid(ctypes.byref(kernel), addresses, *shape, flush_subnormals)

    return run
