"""Operations on tensors: for a device, for the host, and for autograd to record."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import array_api_compat.torch as xp
import numpy as np
import torch

from ..._engines.portable.host import HostOperations
from ..._engines.portable.in_place import InPlaceOperations
from ..._engines.portable.operations import Operations
from ..._engines.request import Array, UnreadableError
from ..._language.status import Status
from ..._schemes.table import Row
from ..numpy import NUMPY
from . import private
from .memory import memory_on, pinned
from .precision import full_precision

# The rows of the tables, on the host: a device tensor that outlived its call could be in the pool
# of a CUDA graph. A graph copies from these at each replay, so they are never freed.
_WEIGHTS: dict[Any, Array] = {}
# The integer of the same width, the exponent's bias, and the value of the exponent's last bit.
_IEEE = {torch.float32: (torch.int32, 127, 2.0**23), torch.float64: (torch.int64, 1023, 2.0**52)}


def _power_from_bits(exponent: Array) -> Array:
    """2^exponent for whole numbers, and 0 below the normal range. CUDA's exp2 needs NVRTC."""
    integer, bias, unit = _IEEE[exponent.dtype]
    # (exponent + bias) · unit, in one launch
    bits = torch.rsub(exponent.clamp(-bias, bias + 1), bias * unit, alpha=-unit)
    return bits.to(integer).view(exponent.dtype)


class _TensorOperations(Operations):
    def guard(self, like: Array) -> AbstractContextManager[Any]:
        return full_precision(like.device)

    def clip(self, x: Array, low: float, high: float) -> Array:
        return torch.clamp(x, low, high)

    def where(self, condition: Array, yes: Any, no: Any) -> Array:
        return torch.where(condition, yes, no)

    def norm(self, x: Array) -> Array:
        return torch.linalg.vector_norm(x, 1, dim=-2).amax(-1)

    def diagonal(self, x: Array) -> Array:
        return x.diagonal(0, -2, -1)

    def add_diagonal(self, x: Array, values: Array | float) -> Array:
        self.diagonal(x).add_(values)
        return x

    def accumulate(self, x: Array, weight: complex, y: Array) -> Array:
        return x.add_(y, alpha=weight)

    def solve(self, a: Array, b: Array) -> Array:
        # Checking for errors would read from the device.
        return torch.linalg.solve_ex(a, b).result


class RecordedOperations(_TensorOperations):
    """Only differentiable ones, which any transform can trace."""

    traces_derivatives = True

    def copy(self, x: Array) -> Array:
        return x.clone()

    def constant(self, x: Array) -> Array:
        return x.detach()

    def overflow(self, result: Array, valid: Array | None) -> Status:
        is_traced = torch.compiler.is_compiling() or type(result) is not torch.Tensor
        if is_traced or not result.is_cpu or private.is_observed(result):
            return Status.OK
        return Status.OK if result.detach().sum().isfinite() else HOST.overflow(result, valid)

    def read(self, x: Array) -> float:
        if x.is_meta or private.is_batched_or_fake(x) or torch.jit.is_tracing():
            raise UnreadableError("torch.vmap or a tracer")
        return float(x.detach())

    def read_all(self, x: Array) -> np.ndarray:
        if private.is_transformed() or x.is_meta:
            self.read(x[0].real)
            number = complex if x.is_complex() else float if x.is_floating_point() else int
            return np.array([*map(number, x.detach())])
        return np.array(x.tolist())

    def power_of_two(self, exponent: Array) -> Array:
        # Not every transform and tracer can view integers as floats.
        if not exponent.is_cuda or torch.compiler.is_compiling() or private.is_observed(exponent):
            return torch.exp2(exponent)
        return _power_from_bits(exponent)

    def product(self, left: Array, right: Array) -> Array:
        return left @ right if left.is_cpu else super().product(left, right)

    def identity(self, like: Array) -> Array:
        # torch.eye is traced as a write to a view, which torch.func.linearize loses.
        index = torch.arange(like.shape[-1], device=like.device)
        return (index[:, None] == index).to(like.dtype)

    def concat(self, arrays: Sequence[Array], axis: int) -> Array:
        return torch.cat(arrays, axis)  # its alias has no rule for batched gradients

    def unstack(self, x: Array) -> Sequence[Array]:
        return x.unbind()  # array-api-compat's has no rule for vmap

    def add_multiple(self, x: Array, weight: float, y: Array) -> Array:
        return torch.add(x, y, alpha=weight)

    def multiply_add(self, left: Array, right: Array, plus: Array | None = None) -> Array:
        if plus is None or left.ndim != 3 or left.shape[-1] <= self.tiny:
            return super().multiply_add(left, right, plus)
        return torch.baddbmm(plus, left, right)

    def largest_singular_value(self, x: Array) -> Array:
        return torch.linalg.svdvals(x)[:, 0] if x.is_cpu else super().largest_singular_value(x)

    add_diagonal = Operations.add_diagonal


class DeviceOperations(InPlaceOperations, _TensorOperations):
    """Chosen for few launches."""

    def power_of_two(self, exponent: Array) -> Array:
        return _power_from_bits(exponent)

    def read_all(self, x: Array) -> np.ndarray:
        return x.numpy(force=True)

    def multiply_into(self, out: Array, left: Array, right: Array, plus: Array | None) -> None:
        if left.shape[-1] <= self.tiny:
            torch.sum(left[..., None] * right[..., None, :, :], -2, out=out)
            if plus is not None:
                out += plus
        elif plus is None:
            torch.bmm(left, right, out=out)
        else:
            torch.baddbmm(plus, left, right, out=out)

    def weigh_into(self, out: Array, rows: Sequence[Row], members: Array) -> None:
        real = out.dtype.to_real()
        torch.mm(self._weights(tuple(rows), real, out), members.view(real), out=out.view(real))

    def _weights(self, rows: tuple[Row, ...], dtype: Any, like: Array) -> Array:
        key, is_plain = (rows, dtype, like.is_cuda), type(like) is torch.Tensor
        if not is_plain or (key not in _WEIGHTS and memory_on(like.device).capturing()):
            # A subclass may not take a copy, and no memory can be pinned during a capture.
            each = [like.new_full((), weight, dtype=dtype) for row in rows for weight in row]
            return torch.stack(each).view(len(rows), -1)
        if key not in _WEIGHTS:
            with torch.inference_mode(False):
                table = torch.tensor(rows, dtype=dtype, device="cpu")
                _WEIGHTS.setdefault(key, pinned(table) if like.is_cuda else table)
        return self._beside(_WEIGHTS[key], like)

    def _beside(self, table: Array, like: Array) -> Array:
        return table.to(like.device, non_blocking=True, copy=True)


class CpuOperations(HostOperations, DeviceOperations):
    """Chosen for little memory traffic."""

    batch_last_up_to, chunk_bytes = 4, 2**21

    def power_of_two(self, exponent: Array) -> Array:
        return torch.exp2(exponent)

    def _beside(self, table: Array, like: Array) -> Array:
        return table

    def column_sizes(self, x: Array) -> np.ndarray:
        return NUMPY.ops.column_sizes(self.read_all(x))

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


DEVICE, RECORDED, HOST = DeviceOperations(xp), RecordedOperations(xp), CpuOperations(xp)
