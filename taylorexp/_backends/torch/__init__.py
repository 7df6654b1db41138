"""PyTorch: the backend that the public functions see, in front of the operator and its autograd."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import torch

from ..._drivers.backend import Backend
from ..._engines.call import Call
from ..._engines.memory import Memory
from ..._engines.portable.operations import Operations
from ..._engines.request import (
    WORKING_KINDS,
    Array,
    Job,
    Outcome,
    Request,
    UnreadableError,
    not_dense,
)
from ..._language.program import Program
from ..._sparse.linear_maps import LinearMap
from . import autograd, gradients, jobs, private, sparse
from .autograd import BACKENDS, is_unwatched
from .memory import HOST_MEMORY, memory_on, pinned
from .operations import DEVICE, HOST, RECORDED
from .rules import perform_eagerly

_HALF = {
    torch.float16: torch.float32,
    torch.bfloat16: torch.float32,
    torch.complex32: torch.complex64,
}
_REAL = {x: x.to_real() for x in (torch.complex32, torch.complex64, torch.complex128)}


class TorchBackend(Backend):
    """Nothing here may stop `torch.compile` from tracing it."""

    working_dtypes = tuple(getattr(torch, name) for name in WORKING_KINDS)

    def is_plain(self, x: Any) -> bool:
        dense = x.is_cpu and is_unwatched(x) and x.layout is torch.strided and not x.is_nested
        return dense and x.dtype in self.working_dtypes and not autograd.is_lazy(x)

    is_unwatched, plain = staticmethod(is_unwatched), staticmethod(autograd.plain)
    is_differentiated = staticmethod(gradients.is_differentiated)
    gradient_norms = staticmethod(gradients.gradient_norms)

    def unwatched_ops(self, x: Array) -> Operations:
        return HOST if x.is_cpu else DEVICE

    def accept(self, x: Any) -> Array:
        if x.is_nested:
            raise TypeError("a nested tensor must be made dense with .to_padded_tensor(0.0)")
        if x.layout != torch.strided:
            raise not_dense(f"a {x.layout} tensor", "to_dense")
        if isinstance(x, torch.masked.MaskedTensor):
            raise TypeError("masked entries have no value; give them one with .to_tensor(value)")
        if x.dtype in self.working_dtypes:
            return x
        if x.is_quantized:
            raise TypeError("a quantized tensor must be converted with .dequantize()")
        if x.dtype.is_floating_point and x.dtype.itemsize < 2:
            raise TypeError(f"{x.dtype} is not supported; convert with .to(torch.float32)")
        return x

    def traced_numpy(self, x: Any) -> Array | None:
        return torch.as_tensor(x) if torch.compiler.is_dynamo_compiling() else None

    def result_dtype(self, arrays: Sequence[Array]) -> Any:
        dtype = arrays[0].dtype
        for x in arrays[1:]:
            # As in PyTorch, a 0-d tensor can change the kind of the dtype but not its width.
            # `torch.result_type` would say how, but does not compile.
            is_same = x.ndim or x.dtype == dtype
            other = x.dtype if is_same else (arrays[0].new_empty(0) * x.new_empty(())).dtype
            dtype = torch.promote_types(dtype, other)
        return (
            dtype if dtype in self.working_dtypes or dtype in _HALF else torch.get_default_dtype()
        )

    def working_dtype(self, dtype: Any) -> Any:
        return _HALF.get(dtype, dtype)

    def takes_half(self, x: Array) -> bool:
        return x.is_cuda and x.dtype in (torch.float16, torch.bfloat16)

    def cast(self, x: Array, dtype: Any) -> Array:
        return x if x.dtype == dtype else x.to(dtype)

    def in_double_if_differentiated(self, x: Array) -> Array:
        is_due = x.is_cpu and x.requires_grad
        return x.to(torch.promote_types(x.dtype, torch.float64)) if is_due else x

    def real_dtype(self, dtype: Any) -> Any:
        return _REAL.get(dtype, dtype)

    def ops_for(self, *arrays: Array) -> Operations:
        return HOST if all(self.is_plain(x) and not x.requires_grad for x in arrays) else RECORDED

    def is_on_device(self, x: Array) -> bool:
        return torch.compiler.is_compiling() or not x.is_cpu

    def is_on_host(self, x: Array) -> bool:
        return autograd.is_ordinary(x) and x.is_cpu

    def defers_to_host(self, x: Array) -> bool:
        return x.is_cpu and torch.compiler.is_dynamo_compiling() and jobs.may_tape()

    def has_kernel(self, program: Program, request: Request, a: Array) -> bool:
        return torch.compiler.is_compiling() or super().has_kernel(program, request, a)

    def from_numbers(self, numbers: Any, like: Array) -> Array:
        if torch.compiler.is_compiling():
            if isinstance(numbers, float):  # a symbol would be fixed by making a tensor of it
                return like.new_ones(()) * numbers
            return torch.as_tensor(numbers, dtype=like.dtype, device=like.device)
        if not like.is_cuda or private.is_intercepted(like) or self.memory_of(like).capturing():
            return super().from_numbers(numbers, like)
        # Making the tensor on the device would wait for all the work in the stream.
        on_host = super().from_numbers(numbers, torch.empty(0, dtype=like.dtype, device="cpu"))
        return pinned(on_host).to(like.device, non_blocking=True)

    def contiguous(self, x: Array) -> Array:
        return x.contiguous()

    def with_gradients(self, value: Any, gradients: Any, *arrays: Array) -> Array:
        return sparse.WithGradients.apply(value, gradients, *arrays)

    def sparse_matrix(self, a: Any, dtype: Any) -> LinearMap:
        return sparse.sparse_tensor(_eager_operations(a), a, dtype)

    def operator(self, like: Array, *description: Any) -> LinearMap:
        operator = sparse.TensorOperator(_eager_operations(like), *description)
        if torch.is_grad_enabled():
            operator.prepare_for_gradients(like)
        return operator

    def memory_of(self, x: Array) -> Memory:
        return HOST_MEMORY if x.is_cpu else memory_on(x.device)

    def compute(self, program: Program, request: Request, *inputs: Array) -> Outcome:
        if not inputs[1:] and autograd.is_ordinary(inputs[0]):
            return Outcome([autograd.eagerly(inputs[0], None, None, Call(program, request))])
        if all(map(is_unwatched, inputs)):
            return Outcome(autograd.run_engine(program, request, inputs))
        (a, *p), directions = inputs[: len(program.ports)], (None, *inputs[len(program.ports) :])
        return Outcome([self.derivative(program, request, a, e, *p) for e in directions])

    def perform(self, job: Job, request: Request, *arrays: Array) -> Outcome:
        if torch.compiler.is_dynamo_compiling():
            from .traced import perform

            return Outcome(
                list(perform(job.name, request.max_norm, request.engine, request.options, *arrays))
            )
        if arrays[0].is_meta:
            with suppress(UnreadableError):
                return job.work(self, request, *arrays)
        is_observed = not all(map(autograd.is_ordinary, arrays))
        if (
            is_observed
            and any(map(jobs.is_recorded, arrays))
            and (results := jobs.record(job, request, arrays))
        ):
            return Outcome(results)
        return perform_eagerly(job, request, arrays)

    def derivative(
        self, program: Program, request: Request, a: Array, e: Array | None, p: Array | None = None
    ) -> Array:
        """With no direction, the value."""
        if torch.compiler.is_dynamo_compiling():
            from .traced import apply

            options = request.max_norm, request.engine, request.options
            return apply(a, e, p, jobs.may_tape(), program.name, *options)
        call = Call(program, request)
        inlined = None if autograd.is_ordinary(a) else jobs.inlined(a, call)
        return autograd.differentiable(a, e, p, call) if inlined is None else inlined


def _eager_operations(x: Array) -> Operations:
    is_traced = torch.compiler.is_exporting() or jobs.is_recorded(x)
    if is_traced or private.is_transformed() or private.in_forward_mode():
        raise UnreadableError
    return HOST if x.is_cpu else DEVICE


class _UnwatchedBackend(TorchBackend):
    """For inside a rule. Asking it of each tensor would take as long as a launch."""

    is_unwatched = staticmethod(lambda x: True)


TORCH = TorchBackend("torch", RECORDED, HOST_MEMORY)
BACKENDS.update(watched=TORCH, unwatched=_UnwatchedBackend("torch", RECORDED, HOST_MEMORY))
