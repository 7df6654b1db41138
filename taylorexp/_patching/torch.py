"""Which calls of PyTorch's `matrix_exp` taylorexp takes, and what its compilers need to know."""

from __future__ import annotations

from collections.abc import Callable
from types import MethodType
from typing import Any

import torch

from .._api.operands import apply
from .._backends.torch import private
from .._engines.request import QUIET, WORKING_KINDS
from .._programs.exponential import EXPONENTIAL
from .replacement import Replacement
from .swap import Swap, replacement_for

# Not the backend's own list: the backend may be the module that is importing PyTorch.
_DTYPES = tuple(getattr(torch, name) for name in WORKING_KINDS)


def matrix_exp(a: Any, /) -> Any:
    """The exponential, or None for a call that is left to PyTorch."""
    if type(a) not in (torch.Tensor, torch.nn.Parameter) or a.dtype not in _DTYPES:
        return None
    if a.layout != torch.strided or a.is_nested or not (a.is_cpu or a.is_cuda):
        return None
    if _is_recorded(a):
        return None
    # For 1 × 1 PyTorch takes the scalar exponential, which is 0 at minus infinity.
    if a.ndim < 2 or a.shape[-1] != a.shape[-2] or a.shape[-1] < 2:
        return None
    return apply(EXPONENTIAL, QUIET, a)


def _is_recorded(a: torch.Tensor) -> bool:
    """Whether a tracer or a mode expects PyTorch's operator. What it saves must load without us."""
    if torch.compiler.is_dynamo_compiling():
        return torch.compiler.is_exporting()
    if torch.jit.is_tracing() or private.has_function_mode():
        return True
    return private.is_intercepted(a) or private.is_functionalized()


class _Function(Replacement):
    def __call__(self, /, *args: Any, **options: Any) -> Any:
        if not torch.compiler.is_dynamo_compiling():
            return super().__call__(*args, **options)
        # The compiler can trace neither the clock nor the state of a thread.
        result = matrix_exp(*args) if self.is_active and len(args) == 1 and not options else None
        return self.original(*args, **options) if result is None else result

    # `__torch_function__` is given the original, and compares it with `torch.matrix_exp`.
    def __eq__(self, other: object) -> bool:
        return other is self or other is self.original

    def __hash__(self) -> int:
        return hash(self.original)


class _Method(_Function):
    def __get__(self, tensor: Any, owner: Any = None) -> Any:
        return self if tensor is None else MethodType(self, tensor)


def _torch(_: Any) -> list[Swap]:
    places = {"torch": torch, "torch.linalg": torch.linalg, "torch.Tensor": torch.Tensor}
    swaps = []
    for path, owner in places.items():
        kind = _Method if owner is torch.Tensor else _Function
        replacement = replacement_for(f"{path}.matrix_exp", owner.matrix_exp, matrix_exp, kind)
        # TorchScript cannot compile ours, so it is told to use PyTorch's operator.
        torch.jit._builtins._register_builtin(replacement, "aten::linalg_matrix_exp")
        swaps.append(Swap(owner, "matrix_exp", replacement))
    return swaps


def _compiler(_: Any) -> list[Swap]:
    """The compiler looks up `torch.matrix_exp` once, and would not know the original after it."""
    torch.compiler.allow_in_graph(torch._C._VariableFunctions.matrix_exp)
    return []


SWAPS: dict[str, Callable[[Any], list[Swap]]] = {"torch": _torch, "torch._dynamo": _compiler}
