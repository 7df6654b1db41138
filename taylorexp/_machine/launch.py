"""Handing a library's arrays to a kernel."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from ctypes import addressof, c_char
from typing import Any, NamedTuple

import numpy as np

from .._schemes.ladder import Precision
from .batches import Batch
from .language import Context
from .program import Program, trace_of
from .request import Array, NoKernelError, Request, Shape, norm_limit
from .threads import thread_limit
from .trace import Trace

# A kernel's words for each operand: where it is, and its strides in bytes.
OPERAND = ("address", "batch", "row", "column")
# A trace that is not plain runs on a `Batch`. Its words are these, and then an `ARRAY` for each
# operand and output, whose strides along the two axes of the batch are "outer" and "batch".
BATCH = ("inner", "length", "steps")
ARRAY = (*OPERAND, "outer", "rows", "columns")
# A longer program would take over ten seconds to compile. A high φ_k is one, and so in wider
# numbers is the gradient of a discretization.
MOST_PRODUCTS = 168
# Up to this size the CPU kernel is the faster even for one dense matrix.
_SMALL_BYTES = 2**17
_view: Any = c_char.from_buffer


def address_of(x: np.ndarray) -> int:
    try:
        # This takes a third of the time of `.ctypes`, which shows on small input.
        return addressof(_view(x))
    except (TypeError, ValueError):  # read-only, not contiguous, or empty
        return x.ctypes.data


def words_of(trace: Trace) -> list[tuple[str, str]]:
    """What a kernel is told of its arrays: each word's name, and the array that it is of."""
    operands, outputs = (
        [f"{side}{k}" for k in range(len(x))]
        for side, x in (("in", trace.operands), ("out", trace.outputs))
    )
    if trace.is_plain:
        return [(name, x) for x in operands for name in OPERAND] + [("address", x) for x in outputs]
    return [(name, "") for name in BATCH] + [
        (name, x) for x in operands + outputs for name in ARRAY
    ]


def contiguous(shape: Shape, itemsize: int) -> list[int]:
    """The strides."""
    return [itemsize * math.prod(shape[k + 1 :]) for k in range(len(shape))]


def plain_words(operands: int, n: int, itemsize: int) -> list[int]:
    """For contiguous stacks, with zero for each address."""
    return [0, *contiguous((1, n, n), itemsize)] * operands + [0] * operands


def batch_words(batch: Batch, places: Sequence[tuple[int, Sequence[int], Shape]]) -> list[int]:
    """From the address, the strides and the shape of each operand and output."""
    words = [batch.inner, batch.length, batch.steps]
    for address, (outer, inner, row, column), (many, several, rows, columns) in places:
        words += address, inner * (several > 1), row, column, outer * (many > 1), rows, columns
    return words


class Task(NamedTuple):
    """A call that a kernel is wanted for."""

    program: Program
    request: Request
    precision: Precision
    parts: int  # 2 for complex numbers
    given: tuple[bool, ...]  # as for `trace_of`
    matrices: int
    n: int
    marks: bool = False  # these two are as in the `Context`
    spare_bits: int = 0

    @property
    def derivative(self) -> bool:
        return len(self.given) > len(self.program.operands)

    def trace(self, **facts: Any) -> Trace:
        """For a kernel of which these facts of the `Context` hold."""
        own: Any = {"pads": True, "marks": self.marks, "spare_bits": self.spare_bits}
        context = Context(self.precision, self.parts == 2, self.n, **own | facts)
        trace = trace_of(self.program, self.request.options, context, self.given)
        if ("method", "pade") in self.request.options:
            raise NoKernelError("there is no fused kernel for method='pade'")
        return trace

    def limit(self) -> float:
        return norm_limit(self.request.max_norm, self.n, self.precision)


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

    def gains(self, task: Task, looks_banded: bool) -> bool:
        """BLAS has the better large product, and shares one out."""
        n, entry = task.n, task.parts * task.precision.itemsize
        return n * n * entry <= _SMALL_BYTES or looks_banded or (n <= 256 and task.matrices >= 4)

    def looks_banded(self, a: Array) -> bool:
        """On one side at least, as triangular matrices are. Diagonal ones have a quicker way."""
        if (n := a.shape[-1]) > 512 or n * n * a.itemsize <= _SMALL_BYTES:
            return False
        sides = a, a.swapaxes(-1, -2)

        def reaches(x: Array, distance: int) -> bool:
            return any(x[..., i, i + distance :].any() for i in (0, n // 3, 2 * n // 3))

        return not all(reaches(x, 1 + n // 64) for x in sides) and any(reaches(x, 1) for x in sides)

    def address(self, x: Array) -> int:
        raise NotImplementedError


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

    def address(self, x: Array) -> int:
        return address_of(x)


NUMPY_MEMORY = NumPyMemory()


class DeviceMemory(Memory):
    """Of one CUDA device. Memory that is freed is reused in the order of the current stream."""

    def gains(self, task: Task, looks_banded: bool) -> bool:
        return True

    def flag(self) -> tuple[Any, int]:
        """What keeps a word of memory for the launches of one call, and its address."""
        raise NotImplementedError

    def upload(self, x: np.ndarray) -> Array:
        raise NotImplementedError

    def download(self, x: Array) -> np.ndarray:
        raise NotImplementedError

    def build(self, text: str, name: str) -> Callable[[int, int, Sequence[Any]], None]:
        """kernel(blocks, threads, NumPy scalars), which launches on the current stream."""
        raise NotImplementedError


class Launch:
    """All that a call needs but its arrays."""

    trace: Trace

    def __init__(self, task: Task, memory: Memory) -> None:
        self._describe, self._locate, self._allocate = (
            memory.describe,
            memory.locate,
            memory.allocate,
        )
        self.task, self.memory, self._shape = task, memory, (task.matrices, task.n, task.n)

    def run(self, inputs: Sequence[Array]) -> tuple[list[Array], bool]:
        """An output for each input, and whether any is known to have overflowed."""
        words: list[int] = []
        outputs, addresses, kept = [], [], []
        for x in inputs:
            stack, address, strides = self._describe(x, self._shape)
            words += (address, *strides)
            output, address = self._allocate(x)
            outputs.append(output)
            addresses.append(address)
            kept.append(stack)
        return outputs, self.start(words + addresses)

    def run_batch(self, batch: Batch, arrays: Sequence[Array]) -> tuple[list[Array], bool]:
        """The same for a trace that is not plain."""
        outputs = [self._allocate(arrays[0], batch.shape_of(x))[0] for x in self.trace.outputs]
        places = [(*self._locate(x), x.shape) for x in (*arrays, *outputs)]
        return outputs, self.start(batch_words(batch, places))

    def start(self, words: list[int]) -> bool:
        """Takes the `words_of` its trace."""
        raise NotImplementedError
