"""How stacks broadcast. Sizes may be a compiler's symbols."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .._engines.request import Array, Shape


def batch_shape(first: Sequence[int], second: Sequence[int]) -> Shape:
    """The broadcast of two shapes, each less its last two axes."""
    if len(second) == 2 or (len(first) == len(second) and first[:-2] == second[:-2]):
        return tuple(first[:-2])
    rank = max(len(first), len(second))
    x, y = (((1,) * (rank - len(s)) + tuple(s))[: rank - 2] for s in (first, second))
    if any(p != 1 and q != 1 and p != q for p, q in zip(x, y, strict=True)):
        raise ValueError(f"shapes {tuple(first)} and {tuple(second)} do not broadcast")
    return tuple(q if p == 1 else p for p, q in zip(x, y, strict=True))


def paired_shape(stack: Sequence[int], numbers: Sequence[int]) -> Shape:
    """Return the shape of a stack once its batch axes are broadcast against those of `numbers`."""
    try:
        return (*batch_shape(stack, (*numbers, 1, 1)), *stack[-2:])
    except ValueError:
        raise ValueError(
            f"with paired=True, shape {tuple(numbers)} must broadcast against the batch axes of "
            f"the stack, whose shape is {tuple(stack)}"
        ) from None


def summed_to(xp: Any, x: Array, shape: Shape) -> Array:
    """Undoes a broadcast."""
    if x.shape == shape:
        return x
    padded = (1,) * (x.ndim - len(shape)) + tuple(shape)
    axes = tuple(k for k, size in enumerate(padded) if size != x.shape[k])
    return xp.reshape(xp.sum(x, axis=axes) if axes else x, shape)
