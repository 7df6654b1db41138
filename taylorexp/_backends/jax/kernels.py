"""Lowering a run of a program: to a custom call of a kernel, or else to XLA's operations."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax.interpreters import mlir

from ..._drivers import by_eigh, calls
from ..._engines import choice
from ..._engines.call import Call
from ..._engines.kernels.launch import Launch
from ..._engines.log import DEBUG, LOG
from ..._engines.memory import NUMPY_MEMORY, DeviceMemory, Memory
from ..._engines.request import HALF_BITS, Array, BrokenKernelError, NoKernelError, Request
from ..._programs.exponential import EXPONENTIAL
from . import description, ffi
from .operations import PLAIN

_TARGET = "taylorexp_kernel"
_DEVICE = DeviceMemory()
_NO_CALL = choice.Choice(None, "since it was asked for, or XLA cannot call a kernel here")


def lower(context: Any, *inputs: Any, call: Call, transposed: bool = False) -> Any:
    """A plain call gives its last output alone. If it is `transposed`, it is of Aᵀ."""

    def with_parameters(a: Array, *others: Array) -> Sequence[Array]:
        if 0 in a.shape:
            return [a]
        own, arrays = call.as_batch(PLAIN.xp, [a.mT if transposed else a, *others])
        return [run(own, False, *arrays)[-1].reshape(a.shape)]

    def run(call: Call, transposed: bool, a: Array, *others: Array) -> Sequence[Array]:
        memory = _can_call(context) and memory_on(_platform_of(context), call.request)
        try:
            # Only a kernel can send a root to the host for its Schur form, so size must not decide.
            prefers = call.has_solves and memory is NUMPY_MEMORY
            chosen = choice.choice_for(call, memory, [a, *others], prefers) if memory else _NO_CALL
            if chosen.launch:
                _register("CUDA" if memory is _DEVICE else "cpu")
        except BrokenKernelError as error:
            if _needs_kernel(call):
                raise
            choice.report(error, NUMPY_MEMORY)
            chosen = choice.Choice(None, f"since {error}")
        if LOG.isEnabledFor(DEBUG):
            chosen.log(call, a.shape, a.dtype)
        if chosen.launch:
            outputs = _custom_call(chosen.launch, [a, *others], transposed)
        elif a.dtype.name in HALF_BITS:
            outputs = [
                x.astype(a.dtype)
                for x in run(call, transposed, *(x.astype("float32") for x in (a, *others)))
            ]
        elif 0 in a.shape and not call.length:
            outputs = [a]
        elif _needs_kernel(call):
            raise NoKernelError(
                "in JAX the fused kernel serves one CPU or CUDA device, or each shard of "
                "shard_map; it does not serve a TPU, a sharded stack or an export"
            )
        else:
            wide = jax.config.jax_enable_x64 and np.result_type(a.dtype, float)
            outputs = calls.run_in_a_graph(call, PLAIN, [a.mT if transposed else a, *others], wide)
        return outputs if call.length else outputs[-1:]

    lowered: Any = with_parameters if call.has_parameters else partial(run, call, transposed)

    def with_eigh(*arrays: Array) -> Sequence[Array]:
        a, *others = arrays
        is_default = choice.engine_for("auto") == "auto" and a.dtype.name not in HALF_BITS
        # Off the CPU, `eigh` is slower than the exponential's products.
        gains = call.program is not EXPONENTIAL or _platform_of(context) == "cpu"
        if not (_can_call(context) and is_default and gains and by_eigh.may_apply(call, PLAIN, a)):
            return lowered(*arrays)
        given = [a.mT if transposed else a, *others]
        return [by_eigh.in_a_graph(call, PLAIN, given, lambda: lowered(*arrays)[0])]

    return mlir.lower_fun(with_eigh, multiple_results=True)(context, *inputs)


def _needs_kernel(call: Call) -> bool:
    """Whether the caller's engine="fused" rules out the portable engine."""
    is_asked_for = choice.engine_for(call.request.engine) == "fused" and call.program.takes_engine
    return is_asked_for and not call.length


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


def _custom_call(launch: Launch, inputs: Sequence[Array], transposed: bool) -> list[Array]:
    text = description.describe(launch, given := [x.shape for x in inputs], transposed)
    _, shapes = launch.contiguous_fields(given)
    results = [jax.ShapeDtypeStruct(shape, inputs[0].dtype) for shape in shapes]
    if launch.memory is _DEVICE:
        results.append(jax.ShapeDtypeStruct((max(launch.scratch_bytes, 8),), np.uint8))
    else:
        from . import cpu

        cpu.publish(text)
    attributes = {"key": np.int64(description.key_of(text)), "task": text}
    return list(jax.ffi.ffi_call(_TARGET, results)(*inputs, **attributes))[: len(shapes)]


@cache
def _register(platform: str) -> None:
    ffi.require_known_layout(platform)
    if platform == "CUDA":
        from . import cuda

        jax.ffi.register_ffi_target(_TARGET, cuda.STAGES, platform=platform)
    else:
        from . import cpu

        cpu.register(_TARGET)


def register_handlers() -> None:
    """For executables that were lowered elsewhere. Any fault is reported when a call is lowered."""
    # A backend that has not started yet would fail to, on a handler that it refuses.
    with suppress(NoKernelError, OSError):
        if ffi.is_known_version():
            ffi.require_known_layout("cpu")  # a CUDA plugin would answer only once it is loaded
            _register("CUDA")
            _register("cpu")
