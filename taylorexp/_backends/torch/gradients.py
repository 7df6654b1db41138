"""The gradients of a computation in the tensors that it closes over."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch.autograd import forward_ad
from torch.autograd.graph import GradientEdge, Node

from ..._engines.request import Array
from . import private


def is_differentiated(x: Array) -> bool:
    return bool(x.requires_grad or forward_ad.unpack_dual(x).tangent is not None)


def gradient_norms(compute: Callable[[], Array]) -> list[np.ndarray]:
    """See `Backend.gradient_norms`. No `grad` changes, and no earlier graph is freed."""
    first = private.next_node_number()
    values = compute()
    if (tangent := forward_ad.unpack_dual(values).tangent) is not None:
        return [] if private.is_batched_or_fake(tangent) else [np.abs(tangent.tolist())]
    if values.grad_fn is None:
        return []
    consumers, rows = _consumers(values.grad_fn, first), list[dict[GradientEdge, Array]]()

    def divert(inputs: dict[int, GradientEdge], gradients: Any, _: Any) -> tuple[Any, ...]:
        """Keep the inputs' gradients, and pass on zeros for `retain_grad` and hooks to see."""
        passed = list(gradients)
        for place, edge in inputs.items():
            if (x := gradients[place]) is not None:
                rows[-1][edge] = x + rows[-1][edge] if edge in rows[-1] else x
                passed[place] = torch.zeros_like(x)
        return tuple(passed)

    edges = list({edge for inputs in consumers.values() for edge in inputs.values()})
    hooks = [node.register_hook(partial(divert, inputs)) for node, inputs in consumers.items()]
    try:
        for value in values:
            rows.append({})
            torch.autograd.grad(value, edges, retain_graph=True, allow_unused=True)
    # Some graphs, such as a reentrant checkpoint's, allow only `backward`.
    except RuntimeError:
        return []
    finally:
        for hook in hooks:
            hook.remove()
    return [np.array([row[edge].abs().sum().item() for row in rows]) for edge in rows[0]]


def _consumers(root: Node, first: int) -> dict[Node, dict[int, GradientEdge]]:
    """Return the nodes under `root` that take an input of the graph, and those inputs by position.

    An input is a leaf, or comes from a node that is numbered before `first`.
    """
    found: dict[Node, dict[int, GradientEdge]] = {}
    seen, waiting = {root}, [root]
    while waiting:
        consumer = waiting.pop()
        for place, (node, output) in enumerate(consumer.next_functions):
            if node is None or node in seen:
                continue
            if not node.next_functions or private.node_number(node) < first:
                found.setdefault(consumer, {})[place] = GradientEdge(node, output)
            else:
                seen.add(node)
                waiting.append(node)
    return found
