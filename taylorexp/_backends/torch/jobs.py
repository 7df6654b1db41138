"""One operator for every `Job`, so that a compiler or a tracer records it as a single step.

Its work may then read the data as it does eagerly. For training, `torch.compile` records a second
operator, which also keeps the work on a `Tape`. A third gives the gradients from that tape, or else
does the work again.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch

from ..._drivers.jobs import JOBS
from ..._engines.call import Call
from ..._engines.portable import driver
from ..._engines.request import Array, Job, Request
from ..._remedies.table import report
from . import private
from .autograd import LIBRARY, is_ordinary
from .operations import RECORDED
from .rules import perform_eagerly
from .tape import Tape

_ARGUMENTS = "str name, Tensor[] arrays, float? tol, str method, float? max_norm, str engine, str k"
_DEFAULTS: dict[str, Any] = {"tol": None, "method": "auto", "k": 0}
_MAY_READ = [torch.Tag.cudagraph_unsafe]


def is_recorded(x: Array) -> bool:
    """Whether the work is being written down for other data, or there are none."""
    return torch.jit.is_tracing() or x.is_meta or private.is_batched_or_fake(x)


def may_tape() -> bool:
    """Whether `torch.compile` is recording a program that is not to be saved or in forward mode."""
    is_compiled = torch.compiler.is_compiling() and not torch.compiler.is_exporting()
    return is_compiled and not private.in_forward_mode()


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


def _tape(wanted: list[int], name: str, arrays: list[Array], *options: Any) -> Tape:
    return Tape(JOBS[name], _request(*options), arrays, wanted)


def _empty_taped(_: Any, name: str, arrays: list[Array], *__: Any) -> list[Array]:
    return [*_empty(name, arrays), arrays[0].new_empty(1)]


def _gradients(upstream: list[Array], wanted: list[int], *call: Any) -> list[Array]:
    """In `upstream`, the outputs of `taped_job` may follow the gradients of the job's results."""
    name, arrays, *_ = call
    count = len(JOBS[name].shapes(*(x.shape for x in arrays)))
    upstream, outputs = upstream[:count], upstream[count:]
    tape = Tape.take(arrays, outputs[:-1], outputs[-1]) if outputs else None
    return (tape or _tape(wanted, *call)).gradients(upstream)


def _empty_gradients(_: Any, wanted: list[int], name: str, arrays: list[Array], *__: Any) -> Any:
    return [arrays[k].new_empty(arrays[k].shape) for k in wanted]


class _Recorded(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: tuple[Any, ...], *arrays: Array) -> tuple[Array, ...]:
        ctx.call = name, *options = call
        ctx.wanted = [k for k, needed in enumerate(ctx.needs_input_grad[1:]) if needed]
        with private.below_autograd():
            if not (ctx.wanted and may_tape()):
                ctx.save_for_backward(*arrays)
                return tuple(_JOB(name, list(arrays), *options))
            outputs = _TAPED(ctx.wanted, name, list(arrays), *options)
        ctx.save_for_backward(*arrays, *outputs)
        # Copies, so that the caller may change a result in place. Inductor would drop a `clone`,
        # but it keeps two negations, and fuses them into whatever reads the result.
        return tuple(x.neg().neg() for x in outputs[:-1])

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *upstream: Array) -> tuple[Array | None, ...]:
        (name, *options), saved, count = ctx.call, ctx.saved_tensors, len(ctx.needs_input_grad) - 1
        arrays, outputs = list(saved[:count]), saved[count:]
        found = iter(_GRADIENTS([*upstream, *outputs], ctx.wanted, name, arrays, *options))
        return None, *(next(found) if k in ctx.wanted else None for k in range(count))


def _differentiate(name: str, arrays: list[Array], *options: Any) -> list[Array]:
    """On real data, as when a saved program runs, ordinary autograd follows the work."""
    if all(map(is_ordinary, arrays)) or not any(
        x.is_meta or private.is_intercepted(x) for x in arrays
    ):
        return _run(name, arrays, *options)
    if not torch.is_grad_enabled():
        arrays = [x.detach() for x in arrays]
    return list(_Recorded.apply((name, *options), *arrays))


def _define(name: str, arguments: str, empty: Any) -> Any:
    LIBRARY.define(f"{name}({arguments}) -> Tensor[]", tags=_MAY_READ)
    operator = getattr(torch.ops.taylorexp, name).default
    torch.library.register_fake(operator, empty, lib=LIBRARY)
    return operator


_JOB = _define("job", _ARGUMENTS, _empty)
_TAPED = _define("taped_job", f"int[] wanted, {_ARGUMENTS}", _empty_taped)
_GRADIENTS = _define(
    "job_gradients", f"Tensor[] upstream, int[] wanted, {_ARGUMENTS}", _empty_gradients
)
LIBRARY.impl(_JOB, _run_eagerly, "CompositeExplicitAutograd")
LIBRARY.impl(_JOB, _differentiate, "Autograd")
LIBRARY.impl(_JOB, _run, "FuncTorchDynamicLayerFrontMode")
LIBRARY.impl(_TAPED, lambda *call: _tape(*call).results_and_ticket(), "CompositeExplicitAutograd")
LIBRARY.impl(_GRADIENTS, _gradients, "CompositeExplicitAutograd")
