"""Running the CUDA kernel, once it has passed its check."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...portable import driver
from ...portable.host import HostOperations
from ...request import NoKernelError, Request
from ..launch import OPERAND, DeviceMemory, Launch, Task
from .source import NAME, Source, source_for

_CHECKED_MATRICES = 131  # more than a block, and no whole number of them

# Kernels that have passed their check, by source and device.
_checked: dict[tuple[Source, DeviceMemory], Any] = {}


class CudaLaunch(Launch):
    def __init__(self, task: Task, memory: DeviceMemory, kernel: Any = None) -> None:
        super().__init__(task, memory)
        self._task, self._source = task, source_for(task.ladder(), task.variant, task.n)
        self._real = np.dtype(f"f{task.variant.precision.itemsize}")
        key = self._source, memory
        if kernel is None and key not in _checked:
            _checked[key] = self._check(memory, memory.build(self._source.text, NAME))
        self._kernel = kernel or _checked[key]

    def start(self, operands: list[int]) -> bool:
        task, block = self._task, self._source.block
        words = [
            np.uint64(word) if name.endswith("put") else np.int64(word // self._real.itemsize)
            for name, word in zip(OPERAND * task.variant.jet, operands, strict=True)
        ]
        reals = map(self._real.type, (task.limit(), task.request.minus_identity))
        self._kernel(-(-task.matrices // block), block, (*words, np.int64(task.matrices), *reals))
        return False

    def _check(self, memory: DeviceMemory, kernel: Any) -> Any:
        import array_api_compat.numpy as xp

        request, variant, _, n = self._task
        plain, samples = Request(request.tol, request.method), self._samples()
        trial = CudaLaunch(Task(plain, variant, _CHECKED_MATRICES, n), memory, kernel)
        results = map(memory.download, trial.run([*map(memory.upload, samples)])[0])
        expected = driver.run(HostOperations(xp), variant.function, plain, samples).jet
        allowed = 1000 * max(2.0**-variant.precision.bits, request.tol or 0.0)
        for fused, portable in zip(results, expected, strict=True):
            error = np.abs(fused - portable).max((1, 2)) / np.abs(portable).max((1, 2))
            if not error.max() <= allowed:
                raise NoKernelError(
                    f"the fused CUDA kernel differs from the portable engine by {error.max():.1e} "
                    "on this device; use engine='portable', and please report this"
                )
        return kernel

    def _samples(self) -> list[np.ndarray]:
        """Norms for every rung and a few squarings, and some matrices that are shifted."""
        _, variant, _, n = self._task
        shape = (variant.jet, _CHECKED_MATRICES, n, n * variant.parts)
        reals = np.random.default_rng(0).uniform(-1, 1, shape) / n
        reals[0, ::3, range(n), range(0, n * variant.parts, variant.parts)] -= 3
        reals[0] *= 4 * np.logspace(-18, 0, _CHECKED_MATRICES)[:, None, None]
        kind = f"c{2 * self._real.itemsize}" if variant.parts == 2 else self._real
        return list(reals.astype(self._real).view(kind))
