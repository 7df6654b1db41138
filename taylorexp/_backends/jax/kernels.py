"""Lowering a run of a program: to a custom call of the CPU kernel, or else to XLA's operations."""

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
from ..._machine.launch import Launch
from ..._machine.request import Array, BrokenKernelError
from ..numpy import NumPyMemory

_TARGET = "taylorexp_kernel"
HOST_MEMORY = NumPyMemory()
HOST_MEMORY.wary = False


def lower(
    context: Any,
    inputs: Sequence[Any],
    portable: Callable[..., Any],
    fused: Callable[..., Any] | None,
) -> Any:
    """`fused` may give None, where there is no kernel."""

    def run(*arrays: Array) -> Sequence[Array]:
        try:
            found = fused(*arrays) if fused and _can_call(context) else None
        except BrokenKernelError as error:
            choice.report(error, HOST_MEMORY)
            found = None
        return portable(*arrays) if found is None else found

    return mlir.lower_fun(run, multiple_results=True)(context, *inputs)


def _can_call(context: Any) -> bool:
    """An exported program must need nothing of ours, and XLA would gather a sharded stack."""
    module, axes = context.module_context, context.module_context.axis_context
    if hasattr(axes, "manual_axes"):
        is_local = all(size == 1 or x in axes.manual_axes for x, size in axes.mesh.shape.items())
    else:
        is_local = getattr(axes, "num_devices", 1) == 1
    is_cpu = tuple(module.platforms) == ("cpu",)
    return is_cpu and is_local and not module.lowering_parameters.for_export


def custom_call(
    launch: Launch, words: list[int], inputs: Sequence[Array], shapes: Sequence[tuple[int, ...]]
) -> list[Array]:
    """`words` are those that would `start` it, with any addresses."""
    from ..._machine.cpu import records

    # It is the same in every process, which the persistent compilation cache needs.
    digest = hashlib.sha256(repr((launch.task, words)).encode()).digest()
    key = int.from_bytes(digest[:8], "little") >> 2 | 2**62
    _register()
    records.publish(key, launch, words)
    results = [jax.ShapeDtypeStruct(shape, inputs[0].dtype) for shape in shapes]
    return list(jax.ffi.ffi_call(_TARGET, results)(*inputs, key=np.int64(key)))


@cache
def _register() -> None:
    from ..._machine.cpu import records

    handler = ctypes.CFUNCTYPE(None)(records.address_of_function("xla"))
    jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(handler), platform="cpu")
