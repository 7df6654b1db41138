"""Compiling and launching. A module's image is the path of a shared library."""

import ctypes
import re
from importlib import metadata, util
from pathlib import Path

from cupy_backends.cuda.api import driver

from .. import compiler
from . import device
from .capsules import replace

_FLAGS_OF_CUPYS_OWN = (
    "-fpermissive",
    f"-I{Path(util.find_spec('cupy').origin).parent / '_core/include'}",
    f"-I{Path(__file__).parent}",
    f"-DSTANDIN_CUPY={metadata.version('cupy-cuda13x')}",  # so that a new one is built anew
)
_INCLUDE = re.compile(r"#include <cupy/(atomics.cuh|complex.cuh|carray.cuh|math_constants.h)>")
_NAME = re.compile(r"__global__\s+void\s+(?:__launch_bounds__\([^)]*\)\s+)?(\w+)")
_IN_DOUBLE = re.compile(r"(typedef |CArray<)(thrust::complex<)?double")

_modules, _functions = {}, {}
_flushing = {}  # by path


def _compile(source, *_, **__):
    import cupy

    bare, includes = _INCLUDE.subn("", source)
    name = _NAME.search(bare)[1]
    if includes:
        path = compiler.build_kernel(bare, name, *_FLAGS_OF_CUPYS_OWN, header="cupy_words.h")
    else:
        path = compiler.build_kernel(bare, name)
    # CuPy's -ftz=true flushes single precision alone, where x86 has one switch for both.
    _flushing[str(path)] = not _IN_DOUBLE.search(bare)
    module = cupy.cuda.function.Module()
    module.load(bytes(path))
    return module


def _get_function(module, name):
    path = _modules[module]
    return device.register(_functions, (name, compiler.load_kernel(path), _flushing[path]))


def _launch(function, *launch):
    blocks, blocks_y, blocks_z, threads, threads_y, threads_z, _, stream, arguments, _ = launch
    assert blocks_y == blocks_z == threads_y == threads_z == 1, "the stand-in has only 1-D grids"
    name, kernel, flushes = _functions[function]
    addresses = (ctypes.c_void_p * kernel.count).from_address(arguments)
    values = list(map(ctypes.string_at, addresses, kernel.sizes))
    work = compiler.bind(kernel, values, blocks, threads, flush_subnormals=flushes)
    device.send(stream, f"kernel {name}", work)


def install_driver():
    replace(
        driver,
        moduleLoadData=lambda image: device.register(_modules, image.decode()),
        moduleGetFunction=_get_function,
        moduleUnload=device.nothing,
        launchKernel=_launch,
        occupancyMaxActiveBlocksPerMultiprocessor=lambda *_: 2,
        launchCooperativeKernel=lambda *launch: _launch(*launch, 0),
    )


def install_compiler():
    import cupy

    cupy.cuda.compiler._compile_module_with_cache = _compile
