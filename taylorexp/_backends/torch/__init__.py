"""PyTorch: the backend that the public functions see, in front of the operator and its autograd."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from ..._engines.portable.phi import phi
from ..._engines.request import Array, NoKernelError, Outcome, Request, UnreadableError
from ..base import Backend
from . import autograd, private
from .operations import HOST, DeviceBackend, compute, is_lazy, resolved

_HALF = {
    torch.float16: torch.float32,
    torch.bfloat16: torch.float32,
    torch.complex32: torch.complex64,
}


class TorchBackend(DeviceBackend):
    """Only differentiable operations. Nothing here may stop `torch.compile` from tracing it."""

    name = "torch"
    traces_derivatives = True

    def accept(self, x: Any) -> Array:
        if x.is_nested:
            raise TypeError("a nested tensor must be made dense with .to_padded_tensor(0.0)")
        if x.layout != torch.strided:
            raise TypeError(f"a {x.layout} tensor must be made dense with .to_dense()")
        if isinstance(x, torch.masked.MaskedTensor):
            raise TypeError("masked entries have no value; give them one with .to_tensor(value)")
        if x.dtype in self.working_dtypes:
            return x
        if x.is_quantized:
            raise TypeError("a quantized tensor must be converted with .dequantize()")
        if x.dtype.is_floating_point and x.dtype.itemsize < 2:
            raise TypeError(f"{x.dtype} is not supported; convert with .to(torch.float32)")
        return x

    def result_dtype(self, arrays: Sequence[Array]) -> Any:
        dtype = arrays[0].dtype
        for x in arrays[1:]:
            # As in PyTorch, a 0-d tensor can change the kind of the dtype but not its width.
            other = x.dtype if x.ndim else torch.result_type(arrays[0], x)
            dtype = torch.promote_types(dtype, other)
        return (
            dtype if dtype in self.working_dtypes or dtype in _HALF else torch.get_default_dtype()
        )

    def working_dtype(self, dtype: Any) -> Any:
        return _HALF.get(dtype, dtype)

    def cast(self, x: Array, dtype: Any) -> Array:
        return x if x.dtype == dtype else x.to(dtype)

    def constant(self, x: Array) -> Array:
        return x.detach()

    def real_dtype(self, dtype: Any) -> Any:
        return dtype.to_real()

    def read(self, x: Array) -> float:
        if x.is_meta or private.is_batched_or_fake(x) or torch.jit.is_tracing():
            raise UnreadableError("torch.vmap, torch.export, torch.jit.trace or on meta tensors")
        return float(x.detach())

    def read_all(self, x: Array) -> np.ndarray:
        if private.is_transformed():
            self.read(x[0].real)
            return super().read_all(x.detach())
        return np.array(x.tolist())

    def best_for(self, *arrays: Array) -> Backend:
        plain = all(_is_plain(x) and not (x.requires_grad or is_lazy(x)) for x in arrays)
        return HOST if plain else self

    def product(self, left: Array, right: Array) -> Array:
        return left @ right if left.is_cpu else super().product(left, right)

    def identity(self, like: Array) -> Array:
        # torch.eye is traced as a write to a view, which torch.func.linearize loses.
        index = torch.arange(like.shape[-1], device=like.device)
        return (index[:, None] == index).to(like.dtype)

    def unstack(self, x: Array) -> Sequence[Array]:
        return x.unbind()  # array-api-compat's has no rule for vmap

    def add_diagonal(self, x: Array, values: Array | float) -> Array:
        return Backend.add_diagonal(self, x, values)

    def phi(self, request: Request, a: Array, k: int) -> Outcome:
        if _is_plain(a):
            return HOST.phi(request, resolved(a), k)
        if request.engine == "fused":
            raise NoKernelError(
                "the fused kernel for phim serves only CPU tensors with no gradient"
            )
        return phi(self, request, a, k)

    def exponential(self, request: Request, a: Array, e: Array | None = None) -> Outcome:
        if _is_plain(a) and (e is None or _is_plain(e)):
            return compute(request, a, e)
        derivatives = [] if e is None else [_apply(request, a, e)]
        return Outcome([_apply(request, a, None), *derivatives])

    def lone_exponential(self, request: Request, a: Any) -> Array | None:
        if _is_plain(a) and a.layout is torch.strided and not (a.is_nested or is_lazy(a)):
            return HOST.lone_exponential(request, a)
        return None

    def derivative(self, request: Request, a: Array, e: Array) -> Array:
        return _apply(request, a, e)


def outside_the_compiler(function: Any) -> Any:
    """One clean graph break, where tracing `function` would make dozens."""
    if not torch.compiler.is_dynamo_compiling():
        return function
    return torch.compiler.disable(function, reason="only expm, expm1m and expm_frechet compile")


def _is_plain(x: Array) -> bool:
    """Whether nothing in PyTorch is watching, so that the dispatcher's cost can be spared."""
    return not (
        torch.compiler.is_compiling()
        or type(x) is not torch.Tensor
        or (x.requires_grad and torch.is_grad_enabled())
        or not x.is_cpu
        or private.is_observed(x)
    )


def _apply(request: Request, a: Array, e: Array | None) -> Array:
    if torch.compiler.is_dynamo_compiling():
        from .traced import exponential

        return exponential(a, e, *request)
    return autograd.Exponential.apply(a, e, request)


TORCH = TorchBackend()
