"""XLA's foreign function interface from Python: call frames, handlers, and the check of layout."""

from __future__ import annotations

import _thread
import ctypes
import re
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import repeat
from operator import attrgetter, itemgetter
from pathlib import Path
from typing import Any

import jax

from ..._engines.kernels import xla
from ..._engines.request import BrokenKernelError

_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)
_INTERRUPTED = ctypes.create_string_buffer(b"taylorexp: the call was interrupted")


def _field(address: int, index: int) -> ctypes.c_uint64:
    return ctypes.c_uint64.from_address(address + 8 * index)


def read(address: int, *indices: int) -> int:
    """Follows a chain of 64-bit fields, each of which holds the address of the next structure."""
    for index in indices:
        address = _field(address, index).value
    return address


def _bound(frame: int, name: str, *fields: int) -> partial[int | None]:
    """XLA's function `name`, bound to a structure of these fields. It returns an error or None."""
    struct = (ctypes.c_uint64 * (2 + len(fields)))(16 + 8 * len(fields), 0, *fields)
    return partial(_FUNCTION(read(frame, xla.FRAME["api"], xla.API[name])), struct)


def ask(frame: int, name: str) -> int:
    """The number that XLA's function `name` gives for the frame's context, such as its stream."""
    function = _bound(frame, name, read(frame, xla.FRAME["context"]), 0)
    if function():
        raise RuntimeError(f"XLA refused {name}")
    return int(function.args[0][-1])


def _error_maker(frame: int, message: ctypes.Array[ctypes.c_char]) -> Callable[[], int | None]:
    return _bound(frame, "create_error", ctypes.addressof(message), xla.INTERNAL)


def _unknown_layout(frame: int) -> str | None:
    """What is unknown in a frame that asks for metadata. It reads no field before it is known."""
    address = frame
    for size, index in zip(xla.SIZES, (xla.FRAME["extension"], xla.METADATA, 0), strict=True):
        if (found := read(address, 0)) != size:
            return f"a structure of {found} bytes, where {size} were expected"
        address = read(address, index)
    api = read(frame, xla.FRAME["api"])
    minor, major = divmod(read(api, xla.API["version"]), 2**32)
    if xla.API_SIZES.get((major, minor)) != (size := read(api, 0)):
        return f"version {major}.{minor}, with a table of {size} bytes"
    return None


class Handler:
    """A C function that calls `work(frame)`, and gives XLA an error unless that returned.

    A signal can raise at any bytecode, even before a `try`. ctypes then prints the exception and
    returns an undefined value. So Python only leaves a result behind, and a second callback, made
    of built-in functions that run no bytecode, returns it. If none was left, that returns an error
    and raises KeyboardInterrupt again, for when XLA is back in Python.
    """

    def __init__(self, work: Callable[[int], None]) -> None:
        self._work = work
        self.unknown_layout: str | None = None
        self._finished: dict[int, Iterator[int | None]] = {}  # each thread's result
        # Until XLA has asked for our version no error can be made. It refuses an unwritten version.
        self._set_error_maker(type(None))
        threads = iter(_thread.get_ident, None)
        defaults = map(attrgetter("_interrupted"), repeat(self))
        results: Iterator[int | None] = map(next, map(self._finished.pop, threads, defaults))
        in_python: Any = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self._handle)
        in_python.restype = partial(next, results)  # ctypes calls this, even after an exception
        self.function = _FUNCTION(in_python)
        self.capsule = jax.ffi.pycapsule(self.function)

    def _set_error_maker(self, make_error: Callable[[], int | None]) -> None:
        steps = zip(iter(make_error, 0), iter(_thread.interrupt_main, 0), strict=False)
        self._interrupted = map(itemgetter(0), steps)

    def _handle(self, frame: int) -> None:
        result = None
        try:
            if read(frame, xla.FRAME["extension"]):
                self._write_metadata(frame)
            else:
                self._work(frame)
        except Exception as error:
            message = ctypes.create_string_buffer(f"taylorexp: {error!r}".encode())
            result = _error_maker(frame, message)()
        self._finished[_thread.get_ident()] = repeat(result)

    def _write_metadata(self, frame: int) -> None:
        """Reports XLA's own version if its layout is known: XLA drops old versions in time."""
        self.unknown_layout = _unknown_layout(frame)
        if not self.unknown_layout:
            self._set_error_maker(_error_maker(frame, _INTERRUPTED))
            metadata = read(frame, xla.FRAME["extension"], xla.METADATA)
            _field(metadata, xla.VERSION).value = read(frame, xla.FRAME["api"], xla.API["version"])
            ctypes.c_uint32.from_address(metadata + 8 * xla.TRAITS).value = 0


def is_known_version() -> bool:
    """Return whether jaxlib's header names a version in `xla.py`. It starts no backend."""
    header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text()
    version = re.findall(r"#define XLA_FFI_API_M(?:AJOR|INOR) (\d+)", header)
    return tuple(map(int, version)) in xla.API_SIZES


_PROBE = Handler(lambda _: None)


@cache
def require_known_layout(platform: str) -> None:
    """Raises unless XLA's structures on the platform are those that `xla.py` describes.

    XLA shows them to a handler that is being registered, so this registers one that does nothing.
    """
    try:
        jax.ffi.register_ffi_target("taylorexp_probe", _PROBE.capsule, platform=platform)
    except RuntimeError as error:
        raise BrokenKernelError(
            f"taylorexp does not know the foreign function interface of JAX {jax.__version__} "
            f"({_PROBE.unknown_layout or error}), so it cannot call its kernels"
        ) from None
