"""The handler by which XLA calls a CPU kernel. It is native, and finds its record by the key."""

from __future__ import annotations

import ctypes

import jax

from ..._engines.kernels.cpu.launch import CpuLaunch
from ..._engines.memory import NUMPY_MEMORY
from ..._lazy import BUILDING
from .. import records
from . import description


def publish(text: str) -> None:
    with BUILDING:
        launch = CpuLaunch(description.task_of(text), NUMPY_MEMORY)
        records.publish(description.key_of(text), launch, description.fields_for(launch, text))


def register(target: str) -> None:
    # An executable that another process lowered comes with no record.
    records.on_unknown_key(lambda frame: publish(description.in_frame(frame)))
    handler = ctypes.CFUNCTYPE(None)(records.address_of_function("xla"))
    jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(handler), platform="cpu")
