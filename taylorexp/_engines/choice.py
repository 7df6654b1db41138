"""Which engine a call runs on."""

from __future__ import annotations

import math
import os
from contextlib import suppress
from functools import lru_cache
from typing import Any

from .fused.launch import Launch, Memory, Task
from .fused.machine import Variant
from .request import ENGINES, WORKING_KINDS, Array, Function, NoKernelError, Request

_VARIABLE = "TAYLOREXP_ENGINE"
_ENCODED_VARIABLE = getattr(os.environ, "encodekey", str)(_VARIABLE)
# Missing a name in os.environ takes longer than a 4 × 4 exponential; its own dict is quick.
_VARIABLES = getattr(os.environ, "_data", (_ENCODED_VARIABLE,))


def kernel_for(
    function: Function, request: Request, memory: Memory, a: Array, jet: int
) -> Launch | None:
    """None for the portable engine."""
    default = os.environ.get(_VARIABLE) if _ENCODED_VARIABLE in _VARIABLES else None
    return _choose(function, request, memory, default, a.shape, a.dtype, jet)


@lru_cache(maxsize=256)  # choosing takes longer than a small matrix
def _choose(
    function: Function,
    request: Request,
    memory: Memory,
    default: str | None,
    shape: Any,
    dtype: Any,
    jet: int,
) -> Launch | None:
    if function.body is None:
        return None
    engine = (default or "auto") if request.engine == "auto" else request.engine
    if engine not in ENGINES:
        raise ValueError(f"{_VARIABLE} must be one of {ENGINES}, got {engine!r}")
    count, n = math.prod(shape[:-2]), shape[-1]
    if engine == "portable" or count * n == 0:
        return None
    variant = Variant(function, *WORKING_KINDS[str(dtype).rpartition(".")[2]], jet)
    task = Task(request, variant, count, n)
    if engine == "fused":
        return memory.launch_for(task)
    if memory.gains(task):
        with suppress(NoKernelError):
            return memory.launch_for(task)
    return None
