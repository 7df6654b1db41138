"""The check that a CUDA kernel passes before its first use: it must agree with the host."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...._language.trace import NUMBER
from ...memory import DeviceMemory
from ...portable import driver
from ...portable.numpy import NUMPY_OPERATIONS
from ...request import HALF_BITS
from ..launch import Launch, Task
from .source import LARGEST_IN_REGISTERS

# The length of a fold's runs.
_RUN = 3


def compare(
    task: Task, memory: DeviceMemory, count: int, launch_for: Callable[[Task], Launch], stage: Task
) -> None:
    """Raise unless `launch_for` a task like this one agrees with the portable engine.

    It runs on `count` matrices. `stage` is the task of the kernel on trial.
    """
    # One kernel serves every larger size.
    task = task._replace(n=min(task.n, LARGEST_IN_REGISTERS + 1))
    call = task.call.with_request(max_norm=None)._replace(length=task.call.length and _RUN)
    stored = [_stored(x, task.half) for x in _samples(task, count)]
    samples = [_widened(x, task.half) for x in stored]
    batch = call.batch([x.shape for x in samples]) if call.length else None
    count = batch.outer * batch.inner if batch else count
    trial = launch_for(task._replace(call=call, matrices=count, batch=batch))
    found = [memory.download(x) for x in trial.run([*map(memory.upload, stored)])[0]]

    def on_host(arrays: list[np.ndarray]) -> list[np.ndarray]:
        own = call._replace(is_last_resort=True, spare_bits=stage.call.spare_bits if batch else 0)
        return driver.run(NUMPY_OPERATIONS, own, arrays).outputs

    # A gradient's operands do not belong together, so its result depends on the squarings.
    is_alike = batch and stage.precision == task.precision
    wide = samples if is_alike else [x.astype(np.result_type(x, float)) for x in samples]
    # A second run, on input that is moved by a few roundings, shows where nothing can agree.
    roundoff, last_rounding = 2.0**-task.precision.bits, 2.0 ** -HALF_BITS.get(task.half, 53)
    shifts = (4 * roundoff * np.cos(np.arange(x.size)).reshape(x.shape) for x in wide)
    moved = [(x + x * shift).astype(x.dtype) for x, shift in zip(wide, shifts, strict=True)]
    allowed = 1000 * max(roundoff, dict(call.request.options).get("tol") or 0.0) + 2 * last_rounding
    for fused, portable, other in zip(found, on_host(wide), on_host(moved), strict=True):
        with np.errstate(all="ignore"):
            other = _widened(_stored(other.astype(samples[0].dtype), task.half), task.half)
            is_stable = _errors(other, portable) <= 100 * roundoff + last_rounding
            errors = _errors(_widened(fused, task.half), portable)[is_stable]
        if not (error := errors.max() if errors.size else np.nan) <= allowed:
            raise ArithmeticError(f"it differs from the portable engine by {error:.1e}")


def _samples(task: Task, count: int) -> list[np.ndarray]:
    """Norms for every scheme and a few squarings, with some matrices near multiples of I."""
    n, trace = task.n, task.trace()
    ports, diagonal = trace.operands, (range(n), range(0, n * task.parts, task.parts))
    reals = np.random.default_rng(0).uniform(-1, 1, (len(ports), count, n, n * task.parts)) / n
    for start, multiple in (1, -3), (2, 2):
        reals[0, start::4, *diagonal] += multiple
    reals[0] *= 8 * 10.0 ** (-18 * np.linspace(1, 0, count)[:, None, None] ** 4)
    if trace.counts["solve"]:  # eigenvalues with roots and logarithms
        reals[0] /= 8
        reals[0][:, *diagonal] += 4
    size = task.precision.itemsize
    samples = list(reals.astype(f"f{size}").view(f"{'fc'[task.parts - 1]}{task.parts * size}"))
    if trace.is_plain:
        return samples
    sizes = {"1": 1, "n": n, "m": (n + 1) // 2}
    for k, (x, port) in enumerate(zip(samples, ports, strict=True)):
        is_fixed = "1" in port.shape  # a column of ones; or a step, or an exponent
        x = np.full_like(x, 1.5 if port.shape == NUMBER else 1) if is_fixed else x
        is_run = ports[0].is_sequence and not port.is_sequence
        x = x[: -(-count // _RUN) if is_run else count, None]
        samples[k] = x[..., : sizes[port.shape[0]], : sizes[port.shape[1]]].copy()
    return samples


def _stored(x: np.ndarray, half: str) -> Any:
    """Float32 rounded to any half-precision format. NumPy has no bfloat16, so that is its bits."""
    if half == "bfloat16":
        return ((x.view(np.int32) + 2**15) >> 16).astype(np.int16)
    return x.astype(half or x.dtype)


def _widened(x: np.ndarray, half: str) -> np.ndarray:
    """The inverse of `_stored`."""
    if half == "bfloat16":
        return (x.astype(np.int32) << 16).view(np.float32)
    return x.astype(np.float32) if half else x


def _errors(x: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return np.abs(x - expected).max((-2, -1)) / (np.abs(expected).max((-2, -1)) + 1e-37)
