"""The engines on tensors that autograd does not see."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import array_api_compat.torch as xp
import torch

from ..._engines.fused.cpu.launch import Launch, gains
from ..._engines.fused.cuda import launch as cuda
from ..._engines.fused.machine import Task
from ..._engines.portable.stacked import InPlaceOperations
from ..._engines.request import Array, Outcome, Request
from ..._engines.threads import thread_limit
from ..._schemes.table import Row
from ..base import WORKING_KINDS, Backend
from ..numpy import NUMPY
from .precision import full_precision

_FEW_ENTRIES = 1024


class DeviceBackend(Backend):
    """Chosen for few launches."""

    working_dtypes = tuple(getattr(torch, name) for name in WORKING_KINDS)

    def __init__(self) -> None:
        super().__init__(xp)

    def guard(self, like: Array) -> AbstractContextManager[Any]:
        return full_precision(like.device)

    def power_of_two(self, exponent: Array) -> Array:
        return torch.exp2(exponent)

    def clip(self, x: Array, low: float, high: float) -> Array:
        return torch.clamp(x, low, high)

    def zero_unless(self, condition: Array, finite: Array) -> Array:
        return finite * condition

    def nan_unless(self, condition: Array, value: float, like: Array) -> Array:
        return torch.full_like(like, torch.nan).masked_fill(condition, value)

    def copy(self, x: Array) -> Array:
        return x.clone()

    def norm(self, x: Array) -> Array:
        return torch.linalg.vector_norm(x, 1, dim=-2).amax(-1)

    def least(self, x: Array) -> Array:
        return x.amin((-2, -1))

    def least_size(self, x: Array) -> Array:
        if self.on_host:
            return super().least_size(x)
        return torch.linalg.vector_norm(x, -torch.inf, dim=(-2, -1))

    def diagonal(self, x: Array) -> Array:
        return x.diagonal(0, -2, -1)

    def add_diagonal(self, x: Array, values: Array | float) -> Array:
        self.diagonal(x).add_(values)
        return x

    def add_multiple(self, x: Array, weight: float, y: Array) -> Array:
        return torch.add(x, y, alpha=weight)

    def multiply(self, left: Array, right: Array, plus: Array | None = None) -> Array:
        if plus is None or left.ndim != 3 or (left.shape[-1] <= self.tiny and not self.on_host):
            return super().multiply(left, right, plus)
        return torch.baddbmm(plus, left, right)

    def solve(self, a: Array, b: Array) -> Array:
        # Checking for errors would read from the device.
        return torch.linalg.solve_ex(a, b).result


class CudaBackend(DeviceBackend):
    def kernel(self, task: Task) -> Any:
        return cuda.Launch(task)

    def launch(self, kernel: Any, a: Array, e: Array | None) -> Outcome:
        def both_engines(kernel: cuda.Launch, *samples: Any) -> list[list[Any]]:
            inputs = [torch.from_numpy(x).to(a.device) for x in samples]
            jets = self._run(kernel, *inputs), self.exponential(kernel.task.request, *inputs).jet
            return [[x.cpu().numpy() for x in jet] for jet in jets]

        kernel.compile_and_check(a.device.index, both_engines)
        return Outcome(self._run(kernel, *([a] if e is None else [a, e])))

    def _run(self, kernel: cuda.Launch, *inputs: Array) -> list[Array]:
        import cupy

        # PyTorch reuses freed memory in the order of this same stream, so nothing is freed early.
        words, jet, _stacks = _operands(kernel, inputs)
        device = inputs[0].device
        with cupy.cuda.Device(device.index):
            stream = cupy.cuda.Stream.from_external(torch.cuda.current_stream(device))
            with stream:
                kernel.run(device.index, words)
        return jet


class HostBackend(InPlaceOperations, DeviceBackend):
    """Chosen for little memory traffic."""

    batch_last_up_to = 4

    def fused_gains(self, count: int, n: int) -> bool:
        return gains(count, n)

    def kernel(self, task: Task) -> Any:
        return Launch(task)

    def launch(self, kernel: Any, a: Array, e: Array | None) -> Outcome:
        words, jet, _stacks = _operands(kernel, (a,) if e is None else (a, e))
        kernel.run(words, _thread_limit)
        return Outcome(jet)

    def lone_exponential(self, request: Request, a: Any) -> Array | None:
        kernel = a.is_contiguous() and self.lone_kernel(request, a.shape, a.dtype)
        if not kernel:
            return None
        value, size = torch.empty_like(a), a.itemsize
        kernel.run([a.data_ptr(), 0, kernel.shape[1] * size, size, value.data_ptr()], _thread_limit)
        return value

    def block_bytes(self, n: int) -> int:
        return 2**21

    def run_at_length(self, work: Any, state: Any) -> Any:
        """On a few small matrices, a NumPy operation takes a third of the time of PyTorch's."""
        if state[-1].numel() > _FEW_ENTRIES:
            return work(self, state)
        with NUMPY.guard(None):
            return [torch.from_numpy(x) for x in work(NUMPY, [x.numpy() for x in state])]

    def norm(self, x: Array) -> Array:
        if self.batch_last(x):
            return x.movedim(0, -1).abs().sum(0).amax(0)
        return x.abs().sum(-2).amax(-1)

    def take(self, x: Array, indices: Array) -> Array:
        if x.ndim == 1 or not self.batch_last(x):
            return x.index_select(0, indices)
        last = x.movedim(0, -1)
        return last.gather(-1, indices.expand(*last.shape[:-1], -1)).movedim(-1, 0)

    def unsort(self, parts: Sequence[Array], order: Array) -> Array:
        if parts[0].shape[-1] > self.batch_last_up_to:
            return super().unsort(parts, order)
        last = torch.cat([part.movedim(0, -1) for part in parts], -1)
        return torch.empty_like(last).scatter_(-1, order.expand(last.shape), last).movedim(-1, 0)

    def multiply_into(self, out: Array, left: Array, right: Array, plus: Array | None) -> None:
        if self.batch_last(left):
            for k in range(left.shape[-1]):
                column, row = left[:, :, k : k + 1], right[:, k : k + 1]
                if k:
                    out.addcmul_(column, row)
                else:
                    torch.mul(column, row, out=out)
        else:
            torch.bmm(left, right, out=out)
        if plus is not None:
            out += plus

    def weigh_into(self, out: Array, rows: Sequence[Row], members: Array) -> None:
        real = out.dtype.to_real()
        torch.mm(out.new_tensor(rows, dtype=real), members.view(real), out=out.view(real))


DEVICE, CUDA, HOST = DeviceBackend(), CudaBackend(), HostBackend()


def _operands(kernel: Any, inputs: Sequence[Array]) -> tuple[list[int], list[Array], list[Array]]:
    """A kernel's words, its outputs, and the stacks that it reads: they may be copies, to keep."""
    words: list[int] = []
    jet, stacks, size = [], [], inputs[0].itemsize
    for x in inputs:
        stack = x if x.ndim <= 3 else x.reshape(kernel.shape)
        out = torch.empty_like(x) if x.is_contiguous() else x.new_empty(x.shape)
        batch, row, column = (0, *stack.stride())[-3:]
        words += (stack.data_ptr(), batch * size, row * size, column * size, out.data_ptr())
        stacks.append(stack)
        jet.append(out)
    return words, jet, stacks


def _thread_limit() -> int:
    return min(torch.get_num_threads(), thread_limit())


def compute(request: Request, a: Array, e: Array | None) -> Outcome:
    backend = HOST if a.is_cpu else CUDA if a.is_cuda else DEVICE
    return backend.exponential(request, resolved(a), e if e is None else resolved(e))


def is_lazy(x: Array) -> bool:
    return x.is_conj() or x.is_neg()


def resolved(x: Array) -> Array:
    """With no autograd history, and no conjugation or negation still to be done."""
    x = x.detach() if x.requires_grad else x
    return x.resolve_conj().resolve_neg() if is_lazy(x) else x
