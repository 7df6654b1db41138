"""A job's own rule for its gradients, which serves a plain backward pass."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch

from ..._engines.request import Array, Job, Outcome, Request
from ..._remedies.table import report
from .autograd import BACKENDS, is_ordinary


def perform_eagerly(job: Job, request: Request, arrays: Sequence[Array]) -> Outcome:
    is_trained = torch.is_grad_enabled() and any(x.requires_grad for x in arrays)
    if job.gradients and is_trained and all(map(is_ordinary, arrays)):
        return Outcome(list(_WithRule.apply(job, request, *arrays)))
    return job.work(BACKENDS["watched"], request, *arrays)


class _WithRule(torch.autograd.Function):
    """It keeps only the arrays and the outcome."""

    @staticmethod
    def forward(ctx: Any, job: Job, request: Request, *arrays: Array) -> tuple[Array, ...]:
        ctx.outcome = job.work(BACKENDS["unwatched"], request, *arrays)
        if ctx.outcome.status:
            report(ctx.outcome.status, arrays[0].dtype)
        # `data` is no view as far as autograd knows, so the user may change a result in place.
        results = [x.data for x in ctx.outcome.outputs]
        ctx.call, ctx.results = (job, request), [x.detach() for x in results]
        ctx.save_for_backward(*arrays)
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *upstream: Array) -> tuple[Array | None, ...]:
        if torch.compiler.is_dynamo_compiling():  # compiled autograd cannot trace the engines
            return tuple(torch.compiler.disable(_WithRule.backward)(ctx, *upstream))
        job, request = ctx.call
        arrays, wanted, again = ctx.saved_tensors, ctx.needs_input_grad[2:], torch.is_grad_enabled()
        if not again and all(map(is_ordinary, upstream)):
            is_changed = any(x._version for x in ctx.results)
            call = BACKENDS["unwatched"], request
            outcome = job.work(*call, *arrays) if is_changed else ctx.outcome
            if found := job.gradients(*call, wanted, outcome, upstream, *arrays):
                return None, None, *found
        # Autograd follows the work itself, which it can then differentiate once more.
        with torch.enable_grad():
            arrays = [x.view_as(x) for x in arrays]  # one tensor may be given in two places
            outputs = job.work(BACKENDS["watched"], request, *arrays).outputs
        inputs = [x for x, is_wanted in zip(arrays, wanted, strict=True) if is_wanted]
        each = iter(gradients_of(outputs, upstream, inputs, create_graph=again))
        return None, None, *(next(each) if is_wanted else None for is_wanted in wanted)


def gradients_of(
    outputs: Sequence[Array],
    upstream: Sequence[Array],
    inputs: Sequence[Array],
    create_graph: bool = False,
) -> Sequence[Array]:
    """`torch.autograd.grad`, where an output or an input may be unused, as with no steps."""
    pairs = [pair for pair in zip(outputs, upstream, strict=True) if pair[0].requires_grad]
    results, weights = [x for x, _ in pairs], [x for _, x in pairs]
    how = {"create_graph": create_graph, "materialize_grads": True}
    return torch.autograd.grad(results, inputs, weights, **how)
