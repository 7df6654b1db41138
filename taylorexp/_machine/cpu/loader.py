"""Getting a kernel into this process: from memory, else from disk, else from the compiler."""

from __future__ import annotations

import ctypes
import os
import sys
import threading
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple, Protocol

from ..._sources import loaded_source
from .. import cache
from ..request import BrokenKernelError, NoKernelError
from .layout import ENTRY, PREFIX

_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p)


class AnyDesign(Protocol):
    """All that settles a kernel's code. Its `repr` is its key in the cache."""

    def vectors(self) -> int: ...
    def write(self, triple: str, vector_bytes: int) -> str: ...


class Kernel(NamedTuple):
    run: Callable[[int, int], int]
    vector_bytes: int
    owner: Any  # frees the code when it is collected


# A kernel, or the reason why there is none.
_kernels: dict[AnyDesign, Kernel | str] = {}
_lock = threading.RLock()

if hasattr(os, "register_at_fork"):
    # A fork in the middle of a compilation would leave the child with locks that nobody frees.
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def kernel_for(design: AnyDesign) -> Kernel:
    if design not in _kernels:
        if find_spec("llvmlite") is None:
            raise NoKernelError("the fused CPU kernel needs llvmlite, which is not installed")
        with _lock:
            if design not in _kernels:
                try:
                    _kernels[design] = load(design)
                # An llvmlite that is broken can raise anything as it is imported.
                except Exception as error:
                    _kernels[design] = f"{type(error).__name__}: {error}"
    kernel = _kernels[design]
    if isinstance(kernel, str):
        raise BrokenKernelError(f"the fused CPU kernel could not be loaded ({kernel})")
    return kernel


def load(design: AnyDesign, vector_bytes: int | None = None) -> Kernel:
    from llvmlite import binding

    from .processor import host

    binding.check_jit_execution()  # else, where executable memory is forbidden, a call would crash
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    processor = host()
    vector_bytes = vector_bytes or processor.vector_bytes * design.vectors()

    machine_code = _machine_code(design, processor, vector_bytes)
    for name, function in external_functions().items():
        binding.add_symbol(name, ctypes.cast(function, ctypes.c_void_p).value)
    owner = binding.create_mcjit_compiler(binding.parse_assembly(""), processor.machine())
    owner.add_object_file(binding.ObjectFileRef.from_data(machine_code))
    owner.finalize_object()
    if not (address := owner.get_function_address(ENTRY)):
        raise OSError("its entry point was not found")
    return Kernel(_SIGNATURE(address), vector_bytes, owner)


def _machine_code(design: AnyDesign, processor: Any, vector_bytes: int) -> bytes:
    """It is cached under the source that writes it, which is far quicker to read than to run.

    Where that source is not to be had, the code that it writes takes its place.
    """
    import llvmlite

    key_for = partial(cache.fingerprint, design, processor, vector_bytes, llvmlite.__version__)
    source = loaded_source()
    if source and (code := cache.load(key_for(source))):
        return code
    text = design.write(processor.triple, vector_bytes)
    # Writing has loaded more modules, which may have changed in the meantime.
    key = key_for(loaded_source() or text)
    if (code := cache.load(key)) is None:
        module, machine = processor.optimised(text)
        cache.store(key, code := machine.emit_object(module))
    return code


def external_functions() -> dict[str, Any]:
    """All that a kernel calls. Left to itself, LLVM takes them from any library, or from none."""
    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    functions = {PREFIX + name: getattr(library, name) for name in ("sin", "cos")}
    functions |= {PREFIX + name: getattr(library, name) for name in ("calloc", "free")}
    if sys.platform == "win32":
        functions["__chkstk"] = ctypes.CDLL("ntdll")["__chkstk"]  # for a large stack frame
    return functions
