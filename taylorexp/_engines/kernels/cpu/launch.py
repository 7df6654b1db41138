"""Running the CPU kernel on memory that someone else owns."""

from __future__ import annotations

import ctypes
import struct
from array import array
from functools import partial
from threading import get_ident
from typing import Any, NamedTuple

import numpy as np

from ...._language.trace import Trace
from ...._schemes.ladder import Precision
from ...log import LOG
from ...memory import HostMemory
from ...threads import share
from ..launch import Launch, Task, contiguous
from .layout import HEADER, layout_for, use_lanes
from .loader import kernel_for, vector_bytes

# In vector operations: what a thread takes at a time, and what pays for waking another.
_CHUNK_COST = 2**16
_THREAD_COST = 2**19
_POLLS = 2000
_ONE_BYTE = array("B", [0])
# The most that an unrolled program has in all its branches.
_UNROLLED_PRODUCTS = 20
_DONE, _PRODUCTS = map(HEADER.index, ("done", "products"))
_STATUS, _STATUSES = map(HEADER.index, ("status", "statuses"))


class Design(NamedTuple):
    """What one compiled kernel serves: any size, or one `n` with no loop over its entries."""

    trace: Trace
    precision: Precision
    parts: int
    lanes: bool  # whether each matrix takes one lane of the vectors
    n: int = 0

    def vectors(self) -> int:
        """How many go side by side. Few numbers would wait on each other, and on each branch."""
        return 2 if 0 < self.n**2 * self.parts <= 4 else 1

    def write(self, module: Any, vector_bytes: int) -> None:
        from .compiler import write_kernel  # a kernel from the cache needs none of this

        write_kernel(module, vector_bytes, *self)

    def __str__(self) -> str:
        sizes = f"{self.n} × {self.n}" if self.n else "small" if self.lanes else "any"
        dtype = f"{('float', 'complex')[self.parts - 1]}{8 * self.parts * self.precision.itemsize}"
        return f"{self.trace.name} for {'stacks of ' * self.lanes}{sizes} matrices of {dtype}"


def trace_for(task: Task) -> Trace:
    return task.trace(has_settings=True, lifts=True)


def _unrolls(task: Task) -> bool:
    """Whether a stack repays a kernel for its own size and options, which must be compiled.

    An option that is a real number could need a new one for every call.
    """
    call, trace = task.call, trace_for(task)
    is_short = trace.counts["matmul"] <= _UNROLLED_PRODUCTS and not trace.counts["solve"]
    is_value = trace.is_plain and not (call.is_derivative or call.spare_bits or call.data_bits)
    is_fixed = not any(isinstance(value, float) for _, value in call.request.options)
    return task.matrices >= 256 and task.n <= 4 and is_short and is_value and is_fixed


def _typical_products(trace: Trace) -> int:
    """About a third of those in all the branches, but no fewer than `expm` takes at norm 4.

    A program with no product counts as one.
    """
    steps = 32 if trace.counts["fold"] or trace.counts["iterate"] else 1
    return max(6, products * steps // 3) if (products := trace.counts["matmul"]) else 1


class CpuLaunch(Launch):
    memory: HostMemory

    def __init__(self, task: Task, memory: HostMemory, may_unroll: bool = True) -> None:
        super().__init__(task, memory)
        count, n, itemsize = task.matrices, task.n, task.precision.itemsize
        unrolled = may_unroll and _unrolls(task)
        trace = self.trace = task.trace() if unrolled else trace_for(task)
        lanes = unrolled or use_lanes(n, count, vector_bytes() // itemsize)
        design = Design(trace, task.precision, task.parts, lanes, n * unrolled)
        self.kernel = kernel = kernel_for(design, may_be_quick=True)
        # The stride of an axis of length one may be anything.
        strides = contiguous(self._shape, task.itemsize)[: 3 if n > 1 else 1]
        self._needed_strides = strides if unrolled else []

        size, slots = kernel.vector_bytes, divmod(kernel.run(0, 0), 2**16)
        numbers, m = (itemsize, task.parts), task.batch.m if task.batch else 0
        layout = layout_for(tuple(trace.settings), numbers, size, slots, n, m, lanes)
        cost = _typical_products(trace) * layout.product_cost * design.vectors()
        self._layout, chunk = layout, layout.group * max(1, _CHUNK_COST // cost)
        fields = 0, 0, 0, 0, 0, 0, count, chunk, layout.address
        self._args = array("q", struct.pack("9qd", *fields, task.limit()))
        groups = -(-count // layout.group)
        self._useful_threads = min(groups, groups * cost // _THREAD_COST)
        # What the quick build's credit pays for a product of a group, and for a matrix's passes.
        self._product_cost = layout.product_cost * design.vectors()
        self._matrix_cost = 2 * self._product_cost // layout.group + 1

    def build(self) -> str:
        return (
            "the quick build, since too little work has been done to repay the optimiser"
            if self.kernel.is_quick
            else "the optimised build"
        )

    def start(self, fields: list[int]) -> np.ndarray | None:
        if self._needed_strides and (other := self.for_fields(fields)) is not self:
            return other.start(fields)
        args = self._args[:]
        args.fromlist(fields)
        if statuses := self.task.matrices > 1 and _ONE_BYTE * self.task.matrices:
            args[_STATUSES] = statuses.buffer_info()[0]
        is_quick = self.kernel.is_quick
        work = partial(self._work_quickly, get_ident()) if is_quick else self._work
        if self._useful_threads > 1:
            threads = min(self._useful_threads, self.memory.thread_limit())
            share(lambda: work(args), threads, lambda: self._is_done(args))
        else:
            while work(args):
                pass
        if is_quick:
            self.kernel.credit -= self._work_of(args)
        if args[_DONE] < self.task.matrices:
            raise MemoryError("there is no room for taylorexp's workspace")
        return np.asarray(statuses or [args[_STATUS]], np.uint8) if args[_STATUS] else None

    def template(self) -> tuple[dict[str, int], list[int]]:
        """For a caller with no Python: the fields of a `RECORD` that it knows, and its header."""
        own = {"kernel": ctypes.addressof(self.kernel), "threads": self._useful_threads}
        own |= {"product_cost": self._product_cost, "matrix_cost": self._matrix_cost}
        return own, self._args.tolist()

    def for_fields(self, fields: list[int]) -> CpuLaunch:
        """Itself, unless its kernel is one for contiguous matrices and these are not."""
        is_served = fields[1 : 1 + len(self._needed_strides)] == self._needed_strides
        if is_served:
            return self
        other = CpuLaunch(self.task, self.memory, may_unroll=False)
        LOG.debug("the stack is strided, so it takes the kernel for any size; %s", other.build())
        return other

    def _is_done(self, args: array[int]) -> bool:
        """Waits a moment for the others' last chunks: being woken by them would take longer."""
        count = self.task.matrices
        for _ in range(_POLLS):
            if args[_DONE] == count:
                self._work(args)  # it finds none, but orders our reads after their writes
                return True
        return False

    def _work(self, args: array[int]) -> int:
        return self.kernel.run(args.buffer_info()[0], 0)

    def _work_quickly(self, caller: int, args: array[int]) -> int:
        """`_work`, before which the calling thread optimises the kernel if its credit is spent."""
        if get_ident() == caller and self._work_of(args) > self.kernel.credit:
            self.kernel.optimise()
        return self._work(args)

    def _work_of(self, args: array[int]) -> int:
        """The call's matrices, and its products so far."""
        return self.task.matrices * self._matrix_cost + args[_PRODUCTS] * self._product_cost
