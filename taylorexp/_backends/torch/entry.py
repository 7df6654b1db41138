"""What PyTorch needs done around a whole public function."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch.fx.node import map_aggregate

from . import private


def call(
    public: Callable[..., Any],
    function: Callable[..., Any],
    traits: tuple[Sequence[int], bool, str],
    args: tuple[Any, ...],
    options: dict[str, Any],
) -> Any:
    """`public` is `function` with its entry, and `traits` are the arguments of that."""
    stacks, chunkwise, compiles = traits
    distributed = sys.modules.get("torch.distributed.tensor")
    for x in (*args, *options.values()):
        if type(x) is torch.Tensor:
            continue
        if isinstance(x, torch.fx.Proxy):
            # A graph cannot hold NumPy's arrays.
            args, options = map_aggregate((args, options), _as_list)
            return x.tracer.create_proxy("call_function", public, args, options)
        if distributed and compiles and isinstance(x, distributed.DTensor):
            is_split = chunkwise and not options.get("paired")
            return _on_shards(public, x.device_mesh, stacks if is_split else (), args, options)
    # The compiler may have skipped this frame, and still trace those below.
    may_break = compiles != "always" and "torch._dynamo" in sys.modules
    if may_break and (not compiles or private.is_transformed() or private.in_forward_mode()):
        from .traced import eagerly

        return eagerly(function, *args, **options)
    if compiles and torch.jit.is_tracing():
        # The checks compare sizes, which the tracer takes for a decision on the data.
        with warnings.catch_warnings(action="ignore", category=torch.jit.TracerWarning):
            return function(*args, **options)
    return function(*args, **options)


def _as_list(x: Any) -> Any:
    return x.tolist() if isinstance(x, np.ndarray | np.generic) else x


def _on_shards(
    public: Any, mesh: Any, stacks: Sequence[int], args: tuple[Any, ...], options: dict[str, Any]
) -> Any:
    """Each process takes its own part of a sharded stack. Any other tensor is gathered first."""
    from torch.distributed.tensor import DTensor, Partial, Replicate, Shard

    whole = [Replicate()] * mesh.ndim
    batches = {k: tuple(args[k].shape[:-2]) for k in stacks if getattr(args[k], "ndim", 0) > 2}
    batch, placements = next(iter(batches.values()), ()), whole
    leaders = [args[k] for k in batches if isinstance(args[k], DTensor)]
    if leaders and all(x == batch for x in batches.values()):
        given = leaders[0].placements
        placements = [x if type(x) is Shard and x.dim < len(batch) else Replicate() for x in given]

    def local(x: Any, is_stack: bool) -> Any:
        if not isinstance(x, torch.Tensor):
            return x
        x = x if isinstance(x, DTensor) else DTensor.from_local(x, mesh, whole, run_check=False)
        if is_stack:
            return x.redistribute(mesh, placements).to_local()
        # What every shard uses gets a share of its gradient from each.
        shares = [Partial() if x.is_shard() else x for x in placements]
        return x.redistribute(mesh, whole).to_local(grad_placements=shares)

    def joined(x: torch.Tensor) -> Any:
        t = options.get("t")
        leading = np.ndim(t) if isinstance(t, list | tuple | range) else getattr(t, "ndim", 0)
        shape = (*x.shape[:leading], *batch, *x.shape[leading + len(batch) :])
        shape = x.shape if placements == whole else torch.Size(shape)
        moved = [Shard(p.dim + leading) if p.is_shard() else p for p in placements]
        stride = torch.empty(shape, device="meta").stride()
        return DTensor.from_local(x.contiguous(), mesh, moved, shape=shape, stride=stride)

    result = public(
        *(local(x, k in batches) for k, x in enumerate(args)),
        **{name: local(x, False) for name, x in options.items()},
    )
    if not isinstance(result, tuple):
        return joined(result)
    return getattr(result, "_make", tuple)(x if x is None else joined(x) for x in result)
