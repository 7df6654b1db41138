"""Inputs, timing, checking and printing, for every table."""

from __future__ import annotations

import importlib
import math
import sys
import time
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from .._engines.request import BrokenKernelError, NoKernelError
from .._lazy import cached_property

# Matrices in the stack (0 for a lone one, with no batch axis), and their size.
Size = tuple[int, int]
Call = Callable[[], Any]
RUNS, NOT_SERVED, FAILED = "runs", "–", "FAILED"

# Many short turns give every contender the same chance of a quiet moment on a busy machine.
_TURNS, _TURN_SECONDS = 8, 0.035
_STEADY_RUNS = 4

# On a GPU a smaller stack would time only the launches. The portable engine's gradient, and
# PyTorch's, take dozens of times the stack's memory.
_GPU_STACK_BYTES, _GPU_STACKS_IN_MEMORY = 2**27, 48


class WrongResultError(Exception):
    pass


@cache
def installed(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


def label(size: Size) -> str:
    return f"{size[0]} × {size[1]}²" if size[0] else f"one {size[1]}²"


def duration(seconds: float) -> str:
    scale, unit = (1e6, "µs") if seconds < 1e-3 else (1e3, "ms") if seconds < 1 else (1, "s")
    return (
        "–"
        if math.isnan(seconds)
        else f"{seconds * scale:.{1 if seconds * scale < 100 else 0}f} {unit}"
    )


def times(ratio: float) -> str:
    return "–" if math.isnan(ratio) else f"{ratio:.{2 if ratio < 2 else 1}f}"


def to_numpy(x: Any) -> np.ndarray:
    return (
        x.numpy(force=True)
        if hasattr(x, "numpy")
        else np.asarray(x.get() if hasattr(x, "get") else x)
    )


def series(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """exp(A) B by the plain series in short steps, which shares no code with what is timed."""
    a = a.astype(np.result_type(a, float))
    steps = math.ceil(np.abs(a).sum(0).max())
    for _ in range(steps):
        term = b
        for k in range(1, 20):
            term = a @ term / (k * steps)
            b = b + term
    return b


def require_close(got: np.ndarray, expected: np.ndarray, dtype: Any, norm: float) -> None:
    error = np.abs(got - expected).max() / np.abs(expected).max()
    if not error <= 50 * max(norm, 4) * np.finfo(dtype).eps:
        raise WrongResultError(f"a result that was timed is off by {error:.1e}")


def check_exponential(a: np.ndarray, result: Any) -> None:
    """The first, middle and last matrix, each on a few vectors."""
    n = a.shape[-1]
    a, values = a.reshape(-1, n, n), result.reshape(-1, n, n)
    vectors = np.random.default_rng(1).standard_normal((n, 3))
    for k in {0, len(a) // 2, len(a) - 1}:
        require_close(
            to_numpy(values[k]) @ vectors, series(a[k], vectors), a.dtype, np.abs(a[k]).sum(0).max()
        )


class Session:
    def __init__(self, device: str, quick: bool) -> None:
        self.device, self.quick = device, quick
        self.failures: list[str] = []

    def sizes(self, sizes: Sequence[Size]) -> list[Size]:
        return [(min(count, 32), min(n, 12)) for count, n in sizes[:1]] if self.quick else [*sizes]

    def filling(self, size: Size, dtype: str) -> Size:
        """On a GPU, a stack of such matrices that is long enough to keep it busy."""
        count, n = size
        if self.device != "cuda" or self.quick or not count:
            return size
        room = min(_GPU_STACK_BYTES, self._gpu_memory // _GPU_STACKS_IN_MEMORY)
        return max(1, room // (n * n * np.dtype(dtype).itemsize)), n

    @cached_property
    def _gpu_memory(self) -> int:
        """What was free before the libraries' pools took any."""
        if "torch" in self.cuda_libraries():
            return installed("torch").cuda.mem_get_info()[0]
        return installed("cupy").cuda.runtime.memGetInfo()[0]

    def gpu_name(self) -> str:
        if "torch" in self.cuda_libraries():
            return installed("torch").cuda.get_device_name()
        runtime = installed("cupy").cuda.runtime
        return runtime.getDeviceProperties(runtime.getDevice())["name"].decode()

    def empty_pools(self) -> None:
        """Neither library can use the GPU memory that the other keeps."""
        if self.device == "cuda" and "torch" in self.cuda_libraries():
            installed("torch").cuda.empty_cache()
        if self.device == "cuda" and "cupy" in self.cuda_libraries():
            installed("cupy").get_default_memory_pool().free_all_blocks()

    def kernel_state(self, what: str, fused: Call) -> str:
        """RUNS, NOT_SERVED or FAILED. The default engine would hide a failure by falling back."""
        try:
            fused()
        except BrokenKernelError as error:
            self.failures.append(f"{what}: {error}")
            return FAILED
        except NoKernelError:
            return NOT_SERVED
        return RUNS

    def gaussian(self, size: Size, dtype: str, norm: float = 4, seed: int = 0) -> np.ndarray:
        count, n = size
        parts = np.random.default_rng(seed).standard_normal(
            (1 + ("complex" in dtype), count or 1, n, n)
        )
        a = parts[0] + 1j * parts[1] if len(parts) == 2 else parts[0]
        a *= norm / np.abs(a).sum(1).max(1)[:, None, None]
        return (a if count else a[0]).astype(dtype)

    def cuda_libraries(self) -> list[str]:
        return [name for name in ("torch", "cupy") if installed(name) and _has_gpu(installed(name))]

    def best_times(
        self, calls: dict[str, Call], check: Callable[[Any], None] | None = None
    ) -> dict[str, float]:
        """The best time of each, in turns. `check` sees the results of those named "ours…"."""
        best = dict.fromkeys(calls, math.inf)
        for turn in range(1 if self.quick else _TURNS):
            for name, call in calls.items():
                if turn > 2 and best[name] > max(3 * min(best.values()), 0.15):
                    continue  # slow, and far from the lead
                self._wait_for_idle_threads()
                self.empty_pools()
                if not turn or self.device == "cuda":  # there, to fill the pool again
                    result = call()
                    if check and not turn and name.startswith("ours"):
                        check(result)
                    del result
                best[name] = min(best[name], self._best_time(call))
        return best

    def steady_time(self, call: Call) -> float:
        """The time for one call among many, with the device synchronised only after the last."""

        def mean_of(count: int) -> float:
            start = self._clock()
            for _ in range(count):
                call()
            return (self._clock() - start) / count

        call()  # it may compile, and fills the memory pool
        once = mean_of(1)
        if self.quick or once > _STEADY_RUNS * _TURN_SECONDS:
            return once
        return min(mean_of(math.ceil(_TURN_SECONDS / once)) for _ in range(_STEADY_RUNS))

    def _wait_for_idle_threads(self) -> None:
        """The thread pool of the last library spins for a while, and would slow the next."""
        for _ in range(0 if self.quick else 40):
            before = time.process_time()
            time.sleep(0.01)
            if time.process_time() - before < 0.002:
                return

    def _best_time(self, call: Call) -> float:
        best, end = math.inf, time.perf_counter() + (0 if self.quick else _TURN_SECONDS)
        while best == math.inf or time.perf_counter() < end:
            start = self._clock()
            call()
            best = min(best, self._clock() - start)
        return best

    def _clock(self) -> float:
        if self.device == "cuda":
            # Either waits for the whole device, the other library's work included.
            if "torch" in self.cuda_libraries():
                installed("torch").cuda.synchronize()
            else:
                installed("cupy").cuda.runtime.deviceSynchronize()
        return time.perf_counter()

    def table(
        self,
        title: str,
        header: Sequence[str],
        row: Callable[..., Sequence[str]],
        cases: Sequence[tuple[Any, ...]],
    ) -> None:
        """Each row is printed as soon as it is measured."""
        show = partial(print, flush=True)
        show(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
        for done, case in enumerate(cases):
            # On a terminal the row overwrites this; sent to a file, the table stays clean.
            show(f"measuring {done + 1} of {len(cases)}", end="\r", file=sys.stderr)
            show(f"| {' | '.join(row(*case))} |")


@cache
def _has_gpu(library: Any) -> bool:
    try:
        return bool(library.cuda.is_available())
    except RuntimeError:  # CuPy, with no driver
        return False
