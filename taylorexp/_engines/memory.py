"""Where a library's arrays are, and how a kernel gets at them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from ctypes import addressof, c_char
from typing import Any, TypeAlias

import numpy as np

from .request import Array
from .threads import thread_limit

# Up to this size the CPU kernel is the faster even for one dense matrix.
_SMALL_BYTES = 2**17
# Past this size a GPU hides the portable engine's launches, and cuBLAS has the better product.
_LARGEST_DEVICE_BYTES = 2**22
_view: Any = c_char.from_buffer

# kernel(blocks, threads, arguments, cooperative) launches on the current stream. Each argument is
# 64 bits wide.
DeviceKernel: TypeAlias = Callable[[int, int, list[int], bool], None]


def address_of(x: np.ndarray) -> int:
    try:
        # This takes a third of the time of `.ctypes`, which shows on small input.
        return addressof(_view(x))
    except (TypeError, ValueError):  # read-only, not contiguous, or empty
        return x.ctypes.data


class Memory:
    """Where a library's arrays are. No kernel can get at this one."""

    has_warned = False

    def __init__(self, name: str = "") -> None:
        self.name = name

    def gains(self, count: int, n: int, itemsize: int) -> bool:
        """Whether "auto" should take the kernel, for dense matrices."""
        return False

    def looks_banded(self, a: Array) -> bool:
        """Whether a glance finds zeros that the kernel would skip, where that could sway it."""
        return False

    def capturing(self) -> bool:
        """Whether work is being recorded in a graph, when nothing can be read or copied in."""
        return False

    def describe(self, x: Array, shape: tuple[int, ...]) -> tuple[Array, int, Sequence[int]]:
        """`x` as a stack of this shape, which may be a copy; its address; its strides in bytes."""
        raise NotImplementedError

    def locate(self, x: Array) -> tuple[int, Sequence[int]]:
        """Its address, and its strides in bytes."""
        raise NotImplementedError

    def allocate(self, like: Array, shape: tuple[int, ...] | None = None) -> tuple[Array, int]:
        """A contiguous array, by default of the same shape, and its address."""
        raise NotImplementedError


class HostMemory(Memory):
    thread_limit = staticmethod(thread_limit)

    def gains(self, count: int, n: int, itemsize: int) -> bool:
        """BLAS has the better large product, and shares one out."""
        return n * n * itemsize <= _SMALL_BYTES or (n <= 256 and count >= 4)

    def looks_banded(self, a: Array) -> bool:
        """On one side at least, as triangular matrices are. Diagonal ones have a quicker way."""
        if (n := a.shape[-1]) > 512 or n * n * a.itemsize <= _SMALL_BYTES:
            return False
        sides = a, a.swapaxes(-1, -2)

        def is_filled(x: Array, distance: int) -> bool:
            """So far above the diagonal, in any of three rows."""
            return any(x[..., i, i + distance :].any() for i in (0, n // 3, 2 * n // 3))

        is_diagonal = not any(is_filled(x, 1) for x in sides)
        return not (is_diagonal or all(is_filled(x, 1 + n // 64) for x in sides))

    def address(self, x: Array) -> int:
        return self.locate(x)[0]


class NumPyMemory(HostMemory):
    def describe(self, x: Array, shape: tuple[int, ...]) -> tuple[Array, int, Sequence[int]]:
        stack = x if x.ndim == 2 else x.reshape(shape)
        strides = (0, *x.strides) if stack is x else stack.strides
        return stack, address_of(stack), strides

    def locate(self, x: Array) -> tuple[int, Sequence[int]]:
        return address_of(x), x.strides

    def allocate(self, like: Array, shape: tuple[int, ...] | None = None) -> tuple[Array, int]:
        out = np.empty(shape or like.shape, like.dtype)
        return out, address_of(out)


NUMPY_MEMORY = NumPyMemory()


class DeviceMemory(Memory):
    """Of one CUDA device. Memory that is freed is reused in the order of the current stream."""

    @property
    def multiprocessors(self) -> int:
        raise NotImplementedError

    def gains(self, count: int, n: int, itemsize: int) -> bool:
        return n * n * max(itemsize, 4) <= _LARGEST_DEVICE_BYTES

    def scratch(self, size: int) -> tuple[Any, int]:
        """What keeps so many bytes for the launches of one call, and its address."""
        raise NotImplementedError

    def upload(self, x: np.ndarray) -> Array:
        raise NotImplementedError

    def download(self, x: Array) -> np.ndarray:
        raise NotImplementedError

    def build(self, text: str, name: str) -> DeviceKernel:
        raise NotImplementedError
