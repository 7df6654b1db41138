"""Handing a library's arrays to a kernel, as a list of 64-bit fields."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._language.trace import Trace
from ..._schemes.ladder import Precision
from ..call import Batch, Call
from ..memory import Memory
from ..request import Array, NoKernelError, Run, Shape, norm_limit

# The fields of each operand of a plain call: where it is, and its strides in bytes. The address of
# each output follows them all.
OPERAND = ("address", "batch", "row", "column")
# Those of a `Batch` are these, and then an `ARRAY` for each operand and output, whose strides
# along the two axes of the batch are "outer" and "batch".
BATCH = ("inner", "length", "steps")
ARRAY = (*OPERAND, "outer", "rows", "columns")
# A longer program would take over ten seconds to compile. A high φ_k is one, and so in
# double-double is the gradient of a discretization.
MOST_PRODUCTS = 168


def fields_of(trace: Trace) -> list[tuple[str, str]]:
    """Each field's name, and the array that it is of."""
    operands = [f"in{k}" for k in range(len(trace.operands))]
    outputs = [f"out{k}" for k in range(len(trace.outputs))]
    if trace.is_plain:
        return [(name, x) for x in operands for name in OPERAND] + [("address", x) for x in outputs]
    arrays = [(name, x) for x in operands + outputs for name in ARRAY]
    return [(name, "") for name in BATCH] + arrays


def contiguous(shape: Shape, itemsize: int) -> list[int]:
    """The strides."""
    return [itemsize * math.prod(shape[k + 1 :]) for k in range(len(shape))]


def _batch_fields(batch: Batch, places: Sequence[tuple[int, Sequence[int], Shape]]) -> list[int]:
    """From the address, the strides and the shape of each operand and output."""
    fields = [batch.inner, batch.length, batch.steps]
    for address, (outer, inner, row, column), (many, several, rows, columns) in places:
        fields += address, inner * (several > 1), row, column, outer * (many > 1), rows, columns
    return fields


class Task(NamedTuple):
    """A call that a kernel is wanted for, with its dtype and its sizes."""

    call: Call
    precision: Precision
    parts: int  # 2 for complex numbers
    matrices: int
    n: int
    batch: Batch | None = None
    half: str = ""  # the half-precision dtype of the arrays, which a CUDA kernel converts

    @property
    def itemsize(self) -> int:
        return 2 if self.half else self.parts * self.precision.itemsize

    def trace(self, **facts: Any) -> Trace:
        if ("method", "pade") in self.call.request.options:
            raise NoKernelError("there is no fused kernel for method='pade'")
        return self.call.trace(self.precision, self.parts == 2, self.n, pads=True, **facts)

    def limit(self) -> float:
        return norm_limit(self.call.request.max_norm, self.n, self.precision)


class Launch:
    """All that a call needs but its arrays."""

    trace: Trace
    scratch_bytes = 0  # of a device's memory, which a run needs besides its arrays

    def __init__(self, task: Task, memory: Memory) -> None:
        self.task, self.memory, self._shape = task, memory, (task.matrices, task.n, task.n)

    def run(self, arrays: Sequence[Array]) -> Run:
        memory = self.memory
        if batch := self.task.batch:
            outputs = [memory.allocate(arrays[0], batch.shape_of(x))[0] for x in self.trace.outputs]
            places = [(*memory.locate(x), x.shape) for x in (*arrays, *outputs)]
            return Run(outputs, self.start(_batch_fields(batch, places)))
        fields: list[int] = []
        outputs, addresses, kept = [], [], []
        for x in arrays:
            stack, address, strides = memory.describe(x, self._shape)
            fields += (address, *strides)
            output, address = memory.allocate(x)
            outputs.append(output)
            addresses.append(address)
            kept.append(stack)
        return Run(outputs, self.start(fields + addresses))

    def contiguous_fields(self, shapes: Sequence[Shape]) -> tuple[list[int], list[Shape]]:
        """For contiguous operands of these shapes, with zero for each address; and the outputs'."""
        batch, size, count = self.task.batch, self.task.itemsize, len(shapes)
        if not batch:
            return [0, *contiguous(self._shape, size)] * count + [0] * count, [*shapes]
        outputs = [*map(batch.shape_of, self.trace.outputs)]
        places = [(0, contiguous(x, size), x) for x in (*shapes, *outputs)]
        return _batch_fields(batch, places), outputs

    def build(self) -> str:
        """Which of the kernel's builds is in use, for the log."""
        raise NotImplementedError

    def start(self, fields: list[int]) -> np.ndarray | None:
        """Takes the `fields_of` its trace, and returns the statuses of a `Run`."""
        raise NotImplementedError
