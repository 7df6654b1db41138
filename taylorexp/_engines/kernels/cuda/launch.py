"""Running the CUDA kernels of a call, once they have passed their check."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from functools import partial
from typing import Any, NoReturn

from ...log import LOG
from ...memory import DeviceKernel, DeviceMemory
from ...request import BrokenKernelError, CapturingError
from ..launch import Launch, Task
from . import check
from .source import NAME
from .stages import Grid, RegisterStage, stages_for

# By device and sources: kernels that have passed their check, or why there are none.
_checked: dict[tuple[Any, ...], Any] = {}
# PyTorch, CuPy, NVRTC and the driver share no class for running out of memory, only the message.
# The last is that of `torch.cuda.set_sync_debug_mode`, which objects to the check.
_TRANSIENT = re.compile("out.of.memory|synchronizing CUDA operation", re.IGNORECASE)
_tickets = itertools.count()


def _broken(reason: str) -> BrokenKernelError:
    return BrokenKernelError(f"the fused CUDA kernel failed on this device ({reason})")


class CudaLaunch(Launch):
    """If its program flags matrices, a second kernel recomputes those, with no read between.

    `trial` kernels run with no check. With None for the first, the second takes every matrix.
    """

    memory: DeviceMemory

    def __init__(self, task: Task, memory: DeviceMemory, trial: Any = None) -> None:
        super().__init__(task, memory)
        self.stages, self.trace, self._trial = stages_for(task), task.trace(), trial
        self._doubts = max(x.scratch_bytes for x in self.stages)  # where they start
        self.scratch_bytes = self._doubts + task.matrices * (len(self.stages) - 1)
        self._key = (memory, *(x.text for x in self.stages))
        self._grids: list[Grid] = []

    def load(self) -> Sequence[DeviceKernel | None]:
        """Return the kernels. The first call compiles, loads and checks them, and so waits."""
        if (kernels := self._trial or _checked.get(self._key)) is None:
            if self.memory.capturing():
                raise CapturingError
            LOG.info("preparing %s of %s for n = %d", self.build(), self.trace.name, self.task.n)
            try:
                kernels = [self.memory.build(x.text, NAME) for x in self.stages]
                self._check(kernels)
            except Exception as error:
                self._fail(error)
            _checked[self._key] = kernels
        if isinstance(kernels, str):
            raise _broken(kernels)
        self._grids = self._grids or [x.grid(self.memory.multiprocessors) for x in self.stages]
        return kernels

    def build(self) -> str:
        is_in_registers = isinstance(self.stages[0], RegisterStage)
        return f"the CUDA {'register' if is_in_registers else 'workspace'} kernel"

    def start(self, fields: list[int], scratch: int = 0) -> None:
        """A caller may lend the `scratch` memory.

        The flag there is not cleared. One that holds the ticket by chance only costs a look.
        """
        kernels = self.load()
        if self.scratch_bytes and not scratch:
            _kept, scratch = self.memory.scratch(self.scratch_bytes)
        fields = [*fields, scratch, next(_tickets) % 2**31 + 1 if kernels[0] else 0, self._doubts]
        try:
            for kernel, (blocks, threads, cooperative, more) in zip(
                kernels, self._grids, strict=False
            ):
                if kernel:
                    kernel(blocks, threads, fields + more, cooperative)
        except Exception as error:
            self._fail(error)

    def _fail(self, error: Exception) -> NoReturn:
        """Give the kernel up, unless the error says nothing about the kernel."""
        if self._trial or isinstance(error, MemoryError) or _TRANSIENT.search(str(error)):
            raise error
        _checked[self._key] = f"{type(error).__name__}: {error}"
        raise _broken(_checked[self._key]) from error

    def _check(self, kernels: list[DeviceKernel]) -> None:
        first = self.stages[0]
        in_a_block = first.source.matrices if isinstance(first, RegisterStage) else 1
        count = max(2 * in_a_block + 1, 9)  # no whole number of blocks
        for k, (stage, kernel) in enumerate(zip(self.stages, kernels, strict=True)):
            trial = partial(CudaLaunch, memory=self.memory, trial=[None] * k + [kernel])
            check.compare(self.task, self.memory, count, trial, stage.task)
