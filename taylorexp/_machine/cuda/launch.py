"""Running the CUDA kernel, once it has passed its check."""

from __future__ import annotations

import itertools
import re
from typing import Any

import numpy as np

from ..arrays import driver
from ..launch import MOST_PRODUCTS, Launch, Task, fields_of
from ..memory import DeviceMemory
from ..program import CANCELLING_NORM
from ..registry import numpy_operations
from ..request import BrokenKernelError, CapturingError
from ..trace import NUMBER
from .source import NAME, Source, source_for, source_for_marked

# By source and device: kernels that have passed their check, or why there are none.
_checked: dict[tuple[Source, DeviceMemory], Any] = {}
# PyTorch, CuPy, NVRTC and the driver share no class for running out of memory, only the message.
# The last is that of `torch.cuda.set_sync_debug_mode`, which objects to the check.
_TRANSIENT = re.compile("out.of.memory|synchronizing CUDA operation", re.IGNORECASE)
_STRIDES = "batch", "row", "column", "outer"
_tickets = itertools.count()
# Of the second kernel: about one wave of a large GPU.
_MOST_BLOCKS = 256
# The length of a fold's runs in the check.
_RUN = 3


def _is_transient(error: Exception) -> bool:
    """Whether the error says nothing about the kernel, so that the next call may succeed."""
    return isinstance(error, MemoryError) or bool(_TRANSIENT.search(str(error)))


class CudaLaunch(Launch):
    """If its program marks matrices, a second kernel makes those again, with no read between.

    `trial` kernels run with no check. With None for the first, the second takes every matrix.
    """

    memory: DeviceMemory

    def __init__(self, task: Task, memory: DeviceMemory, trial: Any = None) -> None:
        call = task.call
        marks = call.marks and task.n > 1 and task.limit() > CANCELLING_NORM
        wide: Any = marks and task._replace(call=call._replace(marks=False, spare_bits=1)).trace()
        marks = marks and wide.counts["matmul"] <= MOST_PRODUCTS
        super().__init__(task := task._replace(call=call._replace(marks=marks)), memory)
        self._trial, self.trace = trial, task.trace()
        kernel = task.precision, task.parts, task.n, call.program.marked_output if marks else None
        self.sources = [source_for(self.trace, *kernel)]
        if marks:
            self.sources.append(source_for_marked(wide, *kernel))
        self._real = np.dtype(f"f{task.precision.itemsize}")

    def start(self, fields: list[int]) -> bool:
        task, key = self.task, (self.sources[0], self.memory)
        if self._trial is None and key not in _checked and self.memory.capturing():
            raise CapturingError
        arguments: list[Any] = [
            np.uint64(field)
            if name == "address"
            else np.int64(field // self._real.itemsize if name in _STRIDES else field)
            for (name, _), field in zip(fields_of(self.trace), fields, strict=True)
        ]
        arguments += np.int64(task.matrices), self._real.type(task.limit())
        try:
            if self._trial is None and key not in _checked:
                _checked[key] = self._check([self.memory.build(x.text, NAME) for x in self.sources])
            if not isinstance(kernels := self._trial or _checked[key], str):
                self._launch(kernels, arguments)
                return False
        # Compilers and drivers raise what they like.
        except Exception as error:
            if self._trial or _is_transient(error):
                raise
            _checked[key] = f"{type(error).__name__}: {error}"
        raise BrokenKernelError(f"the fused CUDA kernel failed on this device ({_checked[key]})")

    def _launch(self, kernels: list[Any], arguments: list[Any]) -> None:
        """The flag is not cleared. One that holds the ticket by chance only costs a look."""
        count, (first, *second) = self.task.matrices, self.sources
        if second:
            _kept, flag = self.memory.flag()
            arguments += np.uint64(flag), np.uint32(next(_tickets) % 2**31 + 1 if kernels[0] else 0)
        if kernels[0]:
            kernels[0](-(-count // first.matrices), first.block, tuple(arguments))
        for kernel, source in zip(kernels[1:], second, strict=False):
            kernel(min(-(-count // source.block), _MOST_BLOCKS), source.block, tuple(arguments))

    def _check(self, kernels: list[Any]) -> list[Any]:
        self._compare(kernels[:1], spare_bits=0)
        if kernels[1:]:
            self._compare([None, kernels[1]], spare_bits=1)
        return kernels

    def _compare(self, kernels: list[Any], spare_bits: int) -> None:
        """With the portable engine on the host."""
        memory, task, samples = self.memory, self.task, self._samples()
        call = task.call.with_request(max_norm=None)._replace(length=task.call.length and _RUN)
        batch = call.batch([x.shape for x in samples]) if call.length else None

        def run_portable(arrays: list[np.ndarray]) -> list[np.ndarray]:
            own = call._replace(marks=False, spare_bits=spare_bits if batch else 0)
            return driver.run(numpy_operations(), own, arrays).outputs

        count = batch.outer * batch.inner if batch else len(samples[0])
        trial = CudaLaunch(task._replace(call=call, matrices=count, batch=batch), memory, kernels)
        found, _ = trial.run([*map(memory.upload, samples)])
        # A gradient's operands do not belong together, so its result depends on the squarings.
        wide = samples if batch else [x.astype(np.result_type(x, float)) for x in samples]
        # A second run, on input that is moved by a few roundings, shows where nothing can agree.
        roundoff = 2.0**-task.precision.bits
        shifts = (4 * roundoff * np.cos(np.arange(x.size)).reshape(x.shape) for x in wide)
        moved = [(x + x * shift).astype(x.dtype) for x, shift in zip(wide, shifts, strict=True)]
        results = map(memory.download, found), *map(run_portable, (wide, moved))
        for fused, portable, other in zip(*results, strict=True):
            with np.errstate(all="ignore"):
                is_stable = _errors(other.astype(fused.dtype), portable) <= 100 * roundoff
                error = _errors(fused, portable)[is_stable].max() if is_stable.any() else np.nan
            if not error <= 1000 * max(roundoff, dict(call.request.options).get("tol") or 0.0):
                raise ArithmeticError(f"it differs from the portable engine by {error:.1e}")

    def _samples(self) -> list[np.ndarray]:
        """Norms for every scheme and a few squarings, with some matrices near multiples of I."""
        task, n = self.task, self.task.n
        count = max(2 * self.sources[0].matrices + 1, 9)  # no whole number of blocks
        ports = self.trace.operands
        shape = (len(ports), count, n, n * task.parts)
        reals = np.random.default_rng(0).uniform(-1, 1, shape) / n
        for start, multiple in (1, -3), (2, 2):
            reals[0, start::4, range(n), range(0, n * task.parts, task.parts)] += multiple
        reals[0] *= 8 * 10.0 ** (-18 * np.linspace(1, 0, count)[:, None, None] ** 4)
        if self.trace.counts["solve"]:  # eigenvalues with roots and logarithms
            reals[0] /= 8
            reals[0][:, range(n), range(0, n * task.parts, task.parts)] += 4
        kind = f"c{2 * self._real.itemsize}" if task.parts == 2 else self._real
        samples = list(reals.astype(self._real).view(kind))
        if self.trace.is_plain:
            return samples
        sizes = {"1": 1, "n": n, "m": (n + 1) // 2}
        for k, (x, port) in enumerate(zip(samples, ports, strict=True)):
            is_fixed = "1" in port.shape  # a column of ones; or a step, or an exponent
            x = np.full_like(x, 1.5 if port.shape == NUMBER else 1) if is_fixed else x
            is_run = ports[0].is_sequence and not port.is_sequence
            x = x[: -(-count // _RUN) if is_run else count, None]
            samples[k] = x[..., : sizes[port.shape[0]], : sizes[port.shape[1]]].copy()
        return samples


def _errors(x: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return np.abs(x - expected).max((-2, -1)) / (np.abs(expected).max((-2, -1)) + 1e-37)
