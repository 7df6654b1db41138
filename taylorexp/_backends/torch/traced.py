"""The entries for `torch.compile`. They stand alone, since importing the compiler takes seconds."""

from typing import Any

import torch

from ..._drivers import by_eigh
from ..._drivers.jobs import JOBS
from ..._engines.call import Call
from ..._engines.request import Array, Request
from ..._language.program import PROGRAMS
from . import jobs
from .autograd import BACKENDS, Differentiable
from .operations import RECORDED


@torch.compiler.allow_in_graph
def apply(
    a: Array, e: Array | None, p: Array | None, may_tape: bool, name: str, *request: Any
) -> Array:
    call = Call(PROGRAMS[name], Request(*request))
    if may_tape and e is None and _may_reuse_eigh(a, call):
        results = jobs.record(JOBS[name], call.request, [a] if p is None else [a, p])
        if results:
            return results[0]
    inlined = jobs.inlined(a, call)
    return Differentiable.apply(a, e, p, call) if inlined is None else inlined


def _may_reuse_eigh(a: Array, call: Call) -> bool:
    """Whether a backward pass could use the forward pass's `eigh`, which only a job keeps."""
    is_trained = a.requires_grad and torch.is_grad_enabled()
    return is_trained and call.request == Request() and by_eigh.may_apply(call, RECORDED, a)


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
