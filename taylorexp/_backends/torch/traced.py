"""The entry for `torch.compile`. It stands alone because importing the compiler takes seconds."""

from typing import Any

import torch

from ..._engines.request import Array, Request
from .autograd import Call, Differentiable


@torch.compiler.allow_in_graph
def apply(a: Array, e: Array | None, name: str, *options: Any) -> Array:
    return Differentiable.apply(a, e, Call(name, Request(*options)))
