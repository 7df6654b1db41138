"""The entries for `torch.compile`. They stand alone, since importing the compiler takes seconds."""

from typing import Any

import torch

from ..._drivers import JOBS
from ..._machine.request import Array, Request
from . import jobs
from .autograd import Call, Differentiable


@torch.compiler.allow_in_graph
def apply(a: Array, e: Array | None, name: str, *options: Any) -> Array:
    return Differentiable.apply(a, e, Call(name, Request(*options)))


@torch.compiler.allow_in_graph
def perform(name: str, *arguments: Any) -> tuple[Array, ...]:
    """The fields of the request, and then the arrays."""
    from . import TORCH

    job, count = JOBS[name], len(Request._fields)
    request, arrays = Request(*arguments[:count]), arguments[count:]
    return tuple(jobs.record(job, request, arrays) or job.work(TORCH, request, *arrays).jet)


@torch.compiler.disable(reason="this call of taylorexp does not compile")
def eagerly(function: Any, /, *args: Any, **options: Any) -> Any:
    """One clean graph break, where tracing `function` would make dozens."""
    return function(*args, **options)
