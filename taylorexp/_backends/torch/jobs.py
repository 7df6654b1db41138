"""One operator for every `Job`, so that a compiler or a tracer records it as a single step.

Its work may then read the data as it does eagerly. In a recorded backward pass, a second operator
applies the job's own rule to its results, or else does the work again under autograd.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch

from ..._drivers.jobs import JOBS
from ..._engines.call import Call
from ..._engines.portable import driver
from ..._engines.request import Array, Job, Outcome, Request
from ..._remedies.table import report
from . import private
from .autograd import BACKENDS, LIBRARY, is_ordinary
from .operations import RECORDED
from .rules import perform_eagerly

_ARGUMENTS = "str name, Tensor[] arrays, float? tol, str method, float? max_norm, str engine, str k"
_DEFAULTS: dict[str, Any] = {"tol": None, "method": "auto", "k": 0}
_MAY_READ = [torch.Tag.cudagraph_unsafe]


def is_recorded(x: Array) -> bool:
    """Whether the work is being written down for other data, or there are none."""
    return torch.jit.is_tracing() or x.is_meta or private.is_batched_or_fake(x)


def record(job: Job, request: Request, arrays: Sequence[Array]) -> list[Array] | None:
    """None where the job's own operations serve better: a transform can see through them, and a
    saved program then needs no operator of ours."""
    if private.is_transformed() or private.in_forward_mode():
        return None
    if job.stands_alone and _is_saved_for_fixed_shapes(arrays):
        return None
    options = _DEFAULTS | dict(request.options)
    tol, method, k = options.values()
    return _JOB(job.name, list(arrays), tol, method, request.max_norm, request.engine, str(k))


def inlined(a: Array, call: Call) -> Array | None:
    """The result by PyTorch's own operations, where a saved program is promised to hold those."""
    is_promised = (
        call.program.name in ("cosm", "sinm", "phim") and call.request.max_norm is not None
    )
    if is_promised and _is_saved_for_fixed_shapes([a]):
        working = torch.promote_types(a.dtype, torch.float32)
        return driver.run(RECORDED, call, [a.to(working)]).outputs[0].to(a.dtype)
    return None


def _is_saved_for_fixed_shapes(arrays: Sequence[Array]) -> bool:
    is_fixed = all(type(size) is not torch.SymInt for x in arrays for size in x.shape)
    return is_fixed and (torch.jit.is_tracing() or torch.compiler.is_exporting())


def _request(tol: Any, method: str, max_norm: Any, engine: str, k: str) -> Request:
    given = zip(_DEFAULTS.items(), (tol, method, int(k)), strict=True)
    return Request(max_norm, engine, tuple((key, x) for (key, usual), x in given if x != usual))


def _run(name: str, arrays: list[Array], *arguments: Any) -> list[Array]:
    results, status = perform_eagerly(JOBS[name], _request(*arguments), arrays)
    if status:
        report(status, arrays[0].dtype)
    return [x.resolve_conj().contiguous() for x in results]


def _run_eagerly(*arguments: Any) -> list[Array]:
    with private.as_if_eager(), torch.no_grad():
        return [x.data for x in _run(*arguments)]


def _empty(name: str, arrays: list[Array], *_: Any) -> list[Array]:
    job, first = JOBS[name], arrays[0]
    dtype = first.dtype.to_real() if job.is_real else first.dtype
    return [first.new_empty(x, dtype=dtype) for x in job.shapes(*(x.shape for x in arrays))]


def _gradients(upstream: list[Array], wanted: list[int], *call: Any) -> list[Array]:
    """The job's results may follow their gradients in `upstream`."""
    name, arrays, *options = call
    job = JOBS[name]
    count = len(job.shapes(*(x.shape for x in arrays)))
    upstream, outputs = upstream[:count], upstream[count:]
    if outputs:
        flags = [k in wanted for k in range(len(arrays))]
        rule = BACKENDS["unwatched"], _request(*options), flags, Outcome(outputs), upstream
        with private.as_if_eager(), torch.no_grad():
            if found := job.gradients(*rule, *arrays):
                return [found[k].resolve_conj().contiguous().data for k in wanted]
    with private.as_if_eager(), torch.enable_grad():
        arrays = [x.detach().requires_grad_(k in wanted) for k, x in enumerate(arrays)]
        pairs = zip(_run(name, arrays, *options), upstream, strict=True)
        results, weights = zip(*(pair for pair in pairs if pair[0].requires_grad), strict=True)
        inputs = [arrays[k] for k in wanted]
        found = torch.autograd.grad(results, inputs, weights, materialize_grads=True)
        return [x.clone(memory_format=torch.contiguous_format) for x in found]


def _empty_gradients(_: Any, wanted: list[int], name: str, arrays: list[Array], *__: Any) -> Any:
    return [arrays[k].new_empty(arrays[k].shape) for k in wanted]


class _Recorded(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: tuple[Any, ...], *arrays: Array) -> tuple[Array, ...]:
        ctx.call = name, *options = call
        with private.below_autograd():
            results = tuple(_JOB(name, list(arrays), *options))
        ctx.save_for_backward(*arrays, *(results if JOBS[name].gradients else ()))
        return results

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *upstream: Array) -> tuple[Array | None, ...]:
        (name, *options), saved, count = ctx.call, ctx.saved_tensors, len(ctx.needs_input_grad) - 1
        arrays, results = list(saved[:count]), saved[count:]
        wanted = [k for k, needed in enumerate(ctx.needs_input_grad[1:]) if needed]
        found = iter(_GRADIENTS([*upstream, *results], wanted, name, arrays, *options))
        return None, *(next(found) if k in wanted else None for k in range(len(arrays)))


def _differentiate(name: str, arrays: list[Array], *options: Any) -> list[Array]:
    """On real data, as when a saved program runs, ordinary autograd follows the work."""
    if all(map(is_ordinary, arrays)) or not any(
        x.is_meta or private.is_intercepted(x) for x in arrays
    ):
        return _run(name, arrays, *options)
    return list(_Recorded.apply((name, *options), *arrays))


def _define(name: str, arguments: str, empty: Any) -> Any:
    LIBRARY.define(f"{name}({arguments}) -> Tensor[]", tags=_MAY_READ)
    operator = getattr(torch.ops.taylorexp, name).default
    torch.library.register_fake(operator, empty, lib=LIBRARY)
    return operator


_JOB = _define("job", _ARGUMENTS, _empty)
_GRADIENTS = _define(
    "job_gradients", f"Tensor[] upstream, int[] wanted, {_ARGUMENTS}", _empty_gradients
)
LIBRARY.impl(_JOB, _run_eagerly, "CompositeExplicitAutograd")
LIBRARY.impl(_JOB, _differentiate, "Autograd")
LIBRARY.impl(_JOB, _run, "FuncTorchDynamicLayerFrontMode")
LIBRARY.impl(_GRADIENTS, _gradients, "CompositeExplicitAutograd")
