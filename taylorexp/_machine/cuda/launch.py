"""Running the CUDA kernel, once it has passed its check."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from ..arrays import driver
from ..arrays.host import HostOperations
from ..launch import OPERAND, DeviceMemory, Launch, Task
from ..request import BrokenKernelError, CapturingError, Request
from .source import NAME, Source, source_for

# By source and device: a kernel that has passed its check, or why there is none.
_checked: dict[tuple[Source, DeviceMemory], Any] = {}
# PyTorch, CuPy, NVRTC and the driver share no class for running out of memory, only the words.
# The last are those of `torch.cuda.set_sync_debug_mode`, which objects to the check.
_TRANSIENT = re.compile("out.of.memory|synchronizing CUDA operation", re.IGNORECASE)


def _is_transient(error: Exception) -> bool:
    """Whether the error says nothing about the kernel, so that the next call may succeed."""
    return isinstance(error, MemoryError) or bool(_TRANSIENT.search(str(error)))


class CudaLaunch(Launch):
    def __init__(self, task: Task, memory: DeviceMemory, trial: Any = None) -> None:
        super().__init__(task, memory)
        self._task, self._memory, self._trial = task, memory, trial
        self._source = source_for(task.ladder(), task.variant, task.n)
        self._real = np.dtype(f"f{task.variant.precision.itemsize}")

    def start(self, operands: list[int]) -> bool:
        task, key = self._task, (self._source, self._memory)
        if self._trial is None and key not in _checked and self._memory.capturing():
            raise CapturingError
        words = [
            np.uint64(word) if name.endswith("put") else np.int64(word // self._real.itemsize)
            for name, word in zip(OPERAND * task.variant.jet, operands, strict=True)
        ]
        reals = map(self._real.type, (task.limit(), task.request.minus_identity))
        blocks = -(-task.matrices // self._source.matrices)
        try:
            if self._trial is None and key not in _checked:
                _checked[key] = self._check(self._memory.build(self._source.text, NAME))
            kernel = self._trial or _checked[key]
            if not isinstance(kernel, str):
                kernel(blocks, self._source.block, (*words, np.int64(task.matrices), *reals))
                return False
        # Compilers and drivers raise what they like.
        except Exception as error:
            if self._trial or _is_transient(error):
                raise
            _checked[key] = f"{type(error).__name__}: {error}"
        raise BrokenKernelError(f"the fused CUDA kernel failed on this device ({_checked[key]})")

    def _check(self, kernel: Any) -> Any:
        """Against the portable engine on the host, in double precision."""
        import array_api_compat.numpy as xp

        memory, (request, variant, _, n) = self._memory, self._task
        plain, samples = Request(request.tol, request.method), self._samples()
        trial = CudaLaunch(Task(plain, variant, len(samples[0]), n), memory, kernel)
        results = map(memory.download, trial.run([*map(memory.upload, samples)])[0])
        wide = [x.astype(np.result_type(x, float)) for x in samples]
        expected = driver.run(HostOperations(xp), variant.function, Request(), wide).jet
        allowed = 1000 * max(2.0**-variant.precision.bits, request.tol or 0.0)
        for fused, portable in zip(results, expected, strict=True):
            with np.errstate(all="ignore"):
                error = (np.abs(fused - portable).max((1, 2)) / np.abs(portable).max((1, 2))).max()
            if not error <= allowed:
                raise ArithmeticError(f"it differs from the portable engine by {error:.1e}")
        return kernel

    def _samples(self) -> list[np.ndarray]:
        """Norms for every rung and a few squarings, and some matrices that are shifted."""
        _, variant, _, n = self._task
        count = max(2 * self._source.matrices + 1, 9)  # no whole number of blocks
        shape = (variant.jet, count, n, n * variant.parts)
        reals = np.random.default_rng(0).uniform(-1, 1, shape) / n
        reals[0, 1::3, range(n), range(0, n * variant.parts, variant.parts)] -= 3
        reals[0] *= 8 * 10.0 ** (-18 * np.linspace(1, 0, count)[:, None, None] ** 4)
        kind = f"c{2 * self._real.itemsize}" if variant.parts == 2 else self._real
        return list(reals.astype(self._real).view(kind))
