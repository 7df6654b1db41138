"""Every private name of PyTorch that taylorexp uses. Without one of them, this import fails."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from operator import attrgetter
from typing import Any

import torch
import torch.autograd.forward_ad


def _require(name: str) -> Any:
    try:
        return attrgetter(name)(torch)
    except AttributeError as error:
        raise ImportError(
            f"taylorexp needs torch.{name}, which PyTorch {torch.__version__} does not have"
        ) from error


# Without this, forward mode over forward mode would give zeros and no error.
forward_grad_enabled = _require("autograd.forward_ad._set_fwd_grad_enabled")
below_autograd = _require("_C._AutoDispatchBelowAutograd")
_transforms_active = _require("_C._are_functorch_transforms_active")
_dispatch_modes = _require("_C._len_torch_dispatch_stack")
_function_modes = _require("overrides._get_current_function_mode_stack")
_is_wrapped = _require("_C._functorch.is_functorch_wrapped_tensor")
_is_batched = _require("_C._functorch.is_batchedtensor")
_unwrap = _require("_C._functorch.get_unwrapped")
_is_fake = _require("_subclasses.fake_tensor.is_fake")
_is_legacy_batched = _require("_C._functorch.is_legacy_batchedtensor")
_is_functional = _require("_is_functional_tensor")
_transforms = _require("_C._functorch.get_interpreter_stack")
_FUNCTIONALIZE = _require("_C._functorch.TransformType.Functionalize")
_is_zero_tensor = _require("Tensor._is_zerotensor")
_is_tracing = _require("_C._is_tracing")
_set_excluded = _require("_C._SetExcludeDispatchKeyGuard")
next_node_number = _require("_C._autograd._get_sequence_nr")
_KEYS = _require("_C.DispatchKey")
_forward_ad = torch.autograd.forward_ad
_require("autograd.forward_ad._current_level")


def stream_getter(device: int) -> Callable[[], int]:
    """A function that gives the current CUDA stream's handle, and makes no Stream object."""
    return partial(_require("_C._cuda_getCurrentRawStream"), device)


def node_number(node: Any) -> int:
    """Autograd numbers the nodes of its graphs in the order of their creation."""
    return int(node._sequence_nr())


def in_forward_mode() -> bool:
    return bool(torch.autograd.forward_ad._current_level >= 0)


def is_transformed() -> bool:
    return bool(_transforms_active())


def is_functionalized() -> bool:
    """Whether `torch.func.functionalize` is among the transforms at work."""
    return any(x.key() == _FUNCTIONALIZE for x in _transforms() or ())


def is_batched_or_fake(x: torch.Tensor) -> bool:
    """Whether `x` has no single value to read."""
    while _is_wrapped(x):
        if _is_batched(x):
            return True
        x = _unwrap(x)
    return bool(_is_fake(x))


def is_intercepted(x: torch.Tensor) -> bool:
    """Whether a mode or a subclass takes the operators that are called on `x`."""
    return bool(_dispatch_modes() or type(x) not in (torch.Tensor, torch.nn.Parameter))


def has_function_mode() -> bool:
    """Whether a mode takes PyTorch's functions, other than the one that sets the default device."""
    return any(type(x).__module__ != "torch.utils._device" for x in _function_modes())


@contextmanager
def as_if_eager() -> Iterator[None]:
    """Inside an operator, the dispatcher leaves out autograd and lazy conjugation."""
    with ExitStack() as stack:
        for key in "AutogradFunctionality", "ADInplaceOrView", "Conjugate", "Negative":
            stack.enter_context(_set_excluded(getattr(_KEYS, key), False))
        yield


def is_observed(x: torch.Tensor) -> bool:
    """Whether a transform, a mode or a tracer needs to see what is done with `x`."""
    return bool(
        _forward_ad._current_level >= 0
        or _transforms_active()
        or _dispatch_modes()
        or _is_wrapped(x)
        or _is_legacy_batched(x)
        or _is_functional(x)
        or _is_zero_tensor(x)
        or _is_tracing()
    )


def stored_values(a: torch.Tensor) -> torch.Tensor:
    """Of a compressed tensor. The backward pass of its constructor makes it dense, so skip that."""
    was_built = a.grad_fn is not None and "SparseCompressedTensor" in a.grad_fn.name()
    values = getattr(a.grad_fn, "_saved_values", None) if was_built else None
    return a.values() if values is None or a.retains_grad else values
