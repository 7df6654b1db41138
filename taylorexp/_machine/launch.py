"""Handing a library's arrays to a kernel."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from ctypes import addressof, c_char
from typing import Any, NamedTuple

import numpy as np

from .._schemes.ladder import Ladder
from .machine import Variant
from .request import Array, NoKernelError, Request
from .rules import norm_limit
from .threads import thread_limit

# A kernel's words for each member of the jet: its input with the strides in bytes, and its output.
OPERAND = ("input", "batch", "row", "column", "output")
# Up to this size the CPU kernel is the faster even for one dense matrix.
_SMALL_BYTES = 2**17
_view: Any = c_char.from_buffer


def address_of(x: np.ndarray) -> int:
    try:
        # This takes a third of the time of `.ctypes`, which shows on small input.
        return addressof(_view(x))
    except (TypeError, ValueError):  # read-only, not contiguous, or empty
        return x.ctypes.data


class Task(NamedTuple):
    """A call that a kernel is wanted for."""

    request: Request
    variant: Variant
    matrices: int
    n: int

    def ladder(self) -> Ladder:
        ladder = self.variant.function.ladder(self.request, self.variant.precision)
        if ladder.schemes[-1].denominator:
            raise NoKernelError(f"there is no fused kernel for method={self.request.method!r}")
        return ladder

    def limit(self) -> float:
        return norm_limit(self.request.max_norm, self.n, self.variant.precision)


class Memory:
    """Where a library's arrays are. This one is out of any kernel's reach."""

    has_warned = False

    def __init__(self, name: str = "") -> None:
        self.name = name

    def gains(self, task: Task, looks_banded: bool) -> bool:
        """Whether "auto" should take the kernel."""
        return False

    def looks_banded(self, a: Array) -> bool:
        """Whether a glance finds zeros that the kernel would skip, where that could sway it."""
        return False

    def launch_for(self, task: Task) -> Launch:
        raise NoKernelError(f"there is no fused kernel for these {self.name} arrays")

    def capturing(self) -> bool:
        """Whether work is being recorded in a graph, when nothing can be read or copied in."""
        return False

    def describe(self, x: Array, shape: tuple[int, ...]) -> tuple[Array, int, Sequence[int]]:
        """`x` as a stack of this shape, which may be a copy; its address; its strides in bytes."""
        raise NotImplementedError

    def allocate(self, like: Array) -> tuple[Array, int]:
        """A contiguous array, and its address."""
        raise NotImplementedError


class HostMemory(Memory):
    thread_limit = staticmethod(thread_limit)

    def gains(self, task: Task, looks_banded: bool) -> bool:
        """BLAS has the better large product, and shares one out."""
        n, entry = task.n, task.variant.parts * task.variant.precision.itemsize
        return n * n * entry <= _SMALL_BYTES or looks_banded or (n <= 256 and task.matrices >= 4)

    def looks_banded(self, a: Array) -> bool:
        """On one side at least, as triangular matrices are. Diagonal ones have a quicker way."""
        if (n := a.shape[-1]) > 512 or n * n * a.itemsize <= _SMALL_BYTES:
            return False
        sides = a, a.swapaxes(-1, -2)

        def reaches(x: Array, distance: int) -> bool:
            return any(x[..., i, i + distance :].any() for i in (0, n // 3, 2 * n // 3))

        return not all(reaches(x, 1 + n // 64) for x in sides) and any(reaches(x, 1) for x in sides)

    def launch_for(self, task: Task) -> Launch:
        from .cpu.launch import CpuLaunch  # it would double the time of `import taylorexp`

        return CpuLaunch(task, self)

    def address(self, x: Array) -> int:
        raise NotImplementedError


class DeviceMemory(Memory):
    """Of one CUDA device. Memory that is freed is reused in the order of the current stream."""

    def gains(self, task: Task, looks_banded: bool) -> bool:
        return True

    def launch_for(self, task: Task) -> Launch:
        from .cuda.launch import CudaLaunch

        return CudaLaunch(task, self)

    def upload(self, x: np.ndarray) -> Array:
        raise NotImplementedError

    def download(self, x: Array) -> np.ndarray:
        raise NotImplementedError

    def build(self, text: str, name: str) -> Callable[[int, int, Sequence[Any]], None]:
        """kernel(blocks, threads, NumPy scalars), which launches on the current stream."""
        raise NotImplementedError


class Launch:
    """All that a call needs but its arrays."""

    def __init__(self, task: Task, memory: Memory) -> None:
        self._describe, self._allocate = memory.describe, memory.allocate
        self._shape = task.matrices, task.n, task.n

    def run(self, inputs: Sequence[Array]) -> tuple[list[Array], bool]:
        """The jet, and whether any of it is known to have overflowed."""
        words: list[int] = []
        jet, kept = [], []
        for x in inputs:
            stack, address, strides = self._describe(x, self._shape)
            result, output = self._allocate(x)
            words += (address, *strides, output)
            jet.append(result)
            kept.append(stack)
        return jet, self.start(words)

    def start(self, operands: list[int]) -> bool:
        raise NotImplementedError
