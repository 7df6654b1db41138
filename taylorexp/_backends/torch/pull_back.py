"""Work of many small operations, which takes NumPy a fraction of the time that autograd needs."""

from __future__ import annotations

from typing import Any

import torch

from ..._machine.request import Array
from ..numpy import NUMPY
from .autograd import is_ordinary
from .operations import RECORDED

# Past this size the products outweigh the overhead, and are better left to PyTorch's threads.
_SMALL = 32


class _OnArrays(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, work: Any, fixed: Array | None, x: Array) -> Array:
        arrays = (y if y is None else y.numpy(force=True) for y in (fixed, x))
        with NUMPY.ops.guard(None):
            value, ctx.pull_back = work(NUMPY.ops, *arrays)
        ctx.work = work
        ctx.save_for_backward(fixed, x)
        return torch.from_numpy(value.copy())

    @staticmethod
    def backward(ctx: Any, upstream: Array) -> tuple[None, None, Array]:
        fixed, x = ctx.saved_tensors
        if (again := torch.is_grad_enabled()) or not is_ordinary(upstream):
            with torch.enable_grad():
                value = ctx.work(RECORDED, fixed, x)[0]
            return None, None, torch.autograd.grad(value, x, upstream, create_graph=again)[0]
        with NUMPY.ops.guard(None):
            return None, None, torch.from_numpy(ctx.pull_back(upstream.numpy(force=True)).copy())


def apply(work: Any, fixed: Array | None, x: Array) -> Array:
    if is_ordinary(x) and x.shape[-1] <= _SMALL:
        return _OnArrays.apply(work, fixed, x)
    return work(RECORDED, fixed, x)[0]
