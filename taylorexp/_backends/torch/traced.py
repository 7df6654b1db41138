"""The entries for `torch.compile`. They stand alone, since importing the compiler takes seconds."""

from typing import Any

import torch

from ..._drivers.jobs import JOBS
from ..._engines.call import Call
from ..._engines.request import Array, Request
from ..._language.program import PROGRAMS
from . import jobs
from .autograd import BACKENDS, Differentiable


@torch.compiler.allow_in_graph
def apply(a: Array, e: Array | None, p: Array | None, name: str, *request: Any) -> Array:
    call = Call(PROGRAMS[name], Request(*request))
    inlined = jobs.inlined(a, call)
    return Differentiable.apply(a, e, p, call) if inlined is None else inlined


@torch.compiler.allow_in_graph
def perform(
    name: str, max_norm: Any, engine: str, options: Any, *arrays: Array
) -> tuple[Array, ...]:
    job, request = JOBS[name], Request(max_norm, engine, options)
    return tuple(
        jobs.record(job, request, arrays) or job.work(BACKENDS["watched"], request, *arrays).outputs
    )


@torch.compiler.disable(reason="this call of taylorexp does not compile")
def eagerly(function: Any, /, *args: Any, **options: Any) -> Any:
    """One clean graph break, where tracing `function` would make dozens."""
    return function(*args, **options)
