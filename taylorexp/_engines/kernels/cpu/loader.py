"""Kernels in this process, and their move from the quick build to the optimised one.

The two builds give the same bits. The quick one compiles in a fifth of the time, and runs up to
three times slower. It is used until its work has taken about as long as the optimiser would, so no
loop takes over twice what the better build alone would. The work is counted, never timed.
"""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Callable
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from ...._lazy import BUILDING
from ...log import LOG
from ...request import BrokenKernelError, NoKernelError
from .layout import BUILD, ENTRY, PREFIX

if TYPE_CHECKING:
    from .builds import AnyDesign

_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p)
# The optimiser's time for a byte of the quick build, over that build's time for a vector operation.
# The bound above holds from 0.8 to 2.4 times the true ratio, which was measured as 7,000 to 21,000.
_CREDIT_PER_BYTE = 18_000


class Kernel(ctypes.Structure):
    """`run` calls the build that is in use. Compiled callers read the fields themselves."""

    _fields_ = tuple((name, ctypes.c_int64) for name in BUILD)
    # For the benchmark and `precompile`: whether every kernel is optimised before its first use.
    optimises_at_once = False
    run: Callable[[int, int], int]

    def __init__(self, design: AnyDesign, may_be_quick: bool, vector_bytes: int = 0) -> None:
        self._processor = processor = _once("processor", _processor)
        from .builds import OPTIMISED, QUICK, Builds

        self.vector_bytes = vector_bytes or processor.vector_bytes * design.vectors()
        self._builds, self._owners = Builds(design, processor, self.vector_bytes), list[Any]()
        if may_be_quick and not self._builds.cached(OPTIMISED):
            self._use(code := self._builds.machine_code(QUICK))
            self.is_quick, self.credit = True, _CREDIT_PER_BYTE * len(code)
        else:
            self._use(self._builds.machine_code(OPTIMISED))

    def optimise(self) -> None:
        """Other threads may be in the quick build meanwhile, so its code is never freed."""
        from .builds import OPTIMISED

        with BUILDING:
            try:
                if self.is_quick:
                    self._use(self._builds.machine_code(OPTIMISED))
            except Exception as error:
                LOG.warning("the optimised build failed, so the quick one stays: %r", error)
            self.is_quick = False

    def address_of(self, function: str) -> int:
        if not (address := self._owners[-1].get_function_address(function)):
            raise OSError(f"{function} was not found")
        return int(address)

    def _use(self, machine_code: bytes) -> None:
        from llvmlite import binding

        for name, function in external_functions().items():
            binding.add_symbol(name, ctypes.cast(function, ctypes.c_void_p).value)
        owner = binding.create_mcjit_compiler(binding.parse_assembly(""), self._processor.machine())
        owner.add_object_file(binding.ObjectFileRef.from_data(machine_code))
        owner.finalize_object()
        self._owners.append(owner)
        self.address = self.address_of(ENTRY)
        self.run = _SIGNATURE(self.address)


# The processor, and the kernel of each design; or the reason why there is none.
_loaded: dict[Any, Any] = {}


def kernel_for(design: AnyDesign, may_be_quick: bool = False) -> Kernel:
    """With `may_be_quick`, the caller must count its work against the kernel's credit."""
    is_quick = may_be_quick and not Kernel.optimises_at_once
    kernel: Kernel = _once(design, lambda: Kernel(design, is_quick))
    return kernel


def vector_bytes() -> int:
    return int(_once("processor", _processor).vector_bytes)


def _processor() -> Any:
    from llvmlite import binding

    from .processor import host

    binding.check_jit_execution()  # else, where executable memory is forbidden, a call would crash
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return host()


def _once(key: Any, make: Callable[[], Any]) -> Any:
    if key not in _loaded:
        if find_spec("llvmlite") is None:
            raise NoKernelError("the fused CPU kernel needs llvmlite, which is not installed")
        with BUILDING:
            try:
                _loaded[key] = _loaded[key] if key in _loaded else make()
            except NoKernelError:
                raise
            # An llvmlite that is broken can raise anything as it is imported.
            except Exception as error:
                _loaded[key] = f"{type(error).__name__}: {error}"
    if isinstance(found := _loaded[key], str):
        raise BrokenKernelError(f"the fused CPU kernel could not be loaded ({found})")
    return found


def external_functions() -> dict[str, Any]:
    """All that a kernel calls. Left to itself, LLVM takes them from any library, or from none."""
    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    functions = {PREFIX + name: getattr(library, name) for name in ("sin", "cos")}
    functions |= {PREFIX + name: getattr(library, name) for name in ("calloc", "free")}
    if sys.platform == "win32":
        functions["__chkstk"] = ctypes.CDLL("ntdll")["__chkstk"]  # for a large stack frame
    return functions
