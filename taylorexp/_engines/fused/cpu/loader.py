"""Getting a kernel into this process: from memory, else from disk, else from the compiler."""

from __future__ import annotations

import ctypes
import importlib.util
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from ...request import NoKernelError
from .. import cache
from ..machine import Variant

# Numba's convention puts two addresses first, for the return value and for an exception.
_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * 4, ctypes.c_double)
_LIBRARY_FUNCTIONS = ("exp", "expm1", "sin", "cos")


class Kernel(NamedTuple):
    run: Callable[[int, int, int, int, float], int]
    vector_bytes: int
    owner: Any  # frees the code when it is collected


# A kernel, or the reason why there is none.
_kernels: dict[Variant, Kernel | str] = {}
_lock = threading.RLock()

if hasattr(os, "register_at_fork"):
    # A fork in the middle of a compilation would leave the child with locks that nobody frees.
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def kernel_for(variant: Variant) -> Kernel:
    if variant not in _kernels:
        with _lock:
            if variant not in _kernels:
                try:
                    _kernels[variant] = link(_machine_code(variant))
                # A Numba that is broken can raise anything as it is imported.
                except Exception as error:
                    _kernels[variant] = f"{type(error).__name__}: {error}"
    kernel = _kernels[variant]
    if isinstance(kernel, str):
        raise NoKernelError(
            f"the fused CPU kernel needs a working Numba (the 'fast' extra), but got {kernel}"
        )
    return kernel


def _machine_code(variant: Variant) -> bytes:
    numba = importlib.util.find_spec("numba")
    if numba is None or numba.origin is None:
        raise ModuleNotFoundError("No module named 'numba'")
    import llvmlite
    from llvmlite import binding

    key = cache.fingerprint(
        variant,
        numba.origin,
        os.stat(numba.origin).st_mtime_ns,
        llvmlite.__version__,
        binding.get_process_triple(),
        binding.get_host_cpu_name(),
        _host_features(binding),
        *map(os.getenv, ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES", "NUMBA_ENABLE_AVX")),
        *map(Path.read_bytes, sorted(Path(__file__).parents[3].glob("_[ef]*/**/*.py"))),
    )
    code = cache.load(key)
    if code is None:
        from .compiler import compile_kernel

        code = compile_kernel(variant)
        cache.store(key, code)
    return code


def _host_features(binding: Any) -> str:
    try:
        return str(binding.get_host_cpu_features().flatten())
    except RuntimeError:  # LLVM cannot tell on every system
        return ""


def link(code: bytes) -> Kernel:
    from llvmlite import binding

    symbol, vector_bytes, object_file = code.split(b"\n", 2)
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        jit=True
    )
    owner = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
    if not all(map(binding.address_of_symbol, _LIBRARY_FUNCTIONS)):
        raise OSError("the C library's mathematical functions were not found")
    owner.add_object_file(binding.ObjectFileRef.from_data(object_file))
    owner.finalize_object()
    return Kernel(_SIGNATURE(owner.get_function_address(symbol.decode())), int(vector_bytes), owner)
