"""Lowering a run of a program: to a custom call of a kernel, or else to XLA's operations."""

from __future__ import annotations

import ctypes
import hashlib
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.interpreters import mlir

from ..._machine import choice
from ..._machine.launch import NUMPY_MEMORY, DeviceMemory, Launch, Memory
from ..._machine.request import Array, BrokenKernelError, Request

_TARGET = "taylorexp_kernel"
_DEVICE = DeviceMemory()


def lower(
    context: Any,
    inputs: Sequence[Any],
    request: Request,
    portable: Callable[..., Any],
    fused: Callable[..., Any],
) -> Any:
    """`fused` takes a `Memory` first, and may give None, where there is no kernel."""

    def run(*arrays: Array) -> Sequence[Array]:
        memory = _can_call(context) and memory_on(_platform_of(context), request)
        try:
            found = fused(memory, *arrays) if memory else None
        except BrokenKernelError as error:
            choice.report(error, NUMPY_MEMORY)
            found = None
        return portable(*arrays) if found is None else found

    return mlir.lower_fun(run, multiple_results=True)(context, *inputs)


def memory_on(platform: str, request: Request) -> Memory | None:
    """None if no kernel serves there. On CUDA one must be asked for, since none has run there."""
    engine = choice.engine_for(request.engine)
    if platform in ("cuda", "gpu"):
        return _DEVICE if engine == "fused" else None
    return NUMPY_MEMORY if platform == "cpu" and engine != "portable" else None


def _platform_of(context: Any) -> str:
    return " ".join(context.module_context.platforms)


def _can_call(context: Any) -> bool:
    """An exported program must need nothing of ours, and XLA would gather a sharded stack."""
    module, axes = context.module_context, context.module_context.axis_context
    if hasattr(axes, "manual_axes"):
        is_local = all(size == 1 or x in axes.manual_axes for x, size in axes.mesh.shape.items())
    else:
        is_local = getattr(axes, "num_devices", 1) == 1
    return is_local and not module.lowering_parameters.for_export


def custom_call(
    launch: Launch, words: list[int], inputs: Sequence[Array], shapes: Sequence[tuple[int, ...]]
) -> list[Array]:
    """`words` are those that would `start` it, with any addresses."""
    # It is the same in every process, which the persistent compilation cache needs.
    digest = hashlib.sha256(repr((launch.task, words)).encode()).digest()
    key = int.from_bytes(digest[:8], "little") >> 2 | 2**62
    results = [jax.ShapeDtypeStruct(shape, inputs[0].dtype) for shape in shapes]
    if is_cuda := launch.memory is _DEVICE:
        results.append(jax.ShapeDtypeStruct((2,), np.int32))
    _registered(is_cuda).publish(key, launch, words)
    return list(jax.ffi.ffi_call(_TARGET, results)(*inputs, key=np.int64(key)))[: len(shapes)]


@cache
def _registered(is_cuda: bool) -> Any:
    """The module in which the handler finds its calls."""
    if is_cuda:
        from . import cuda

        jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(cuda.handler), platform="CUDA")
        return cuda
    from ..._machine import records

    handler = ctypes.CFUNCTYPE(None)(records.address_of_function("xla"))
    jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(handler), platform="cpu")
    return records
